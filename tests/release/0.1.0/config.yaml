run: mine
analyses:
  mine:
    source: source.nc
    variable: anomaly
    years: 2002
    months: Apr-Sep
    min_fraction: 0.5
    region: [0, 40, 40, 70]
    methods: [kile, kale, hmc]
    kernel: matern32
    mean: constant
    location_error: latitude_scaled
    location_variance: 7500
    priors:
      tau2: [0, 10]
    level: 0.9
    members: 2
    boxes:
      west: [0, 20, 40, 70]
    chains: 2
    warmup: 40
    draws: 12
    seed: 3

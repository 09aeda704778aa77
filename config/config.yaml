# The analyses that ship with crugp. Yours are merged into these; README.md lists every key.
analyses:
  # Offline: model output thinned to stations and gridded, so that the truth is known.
  example:
    source: example
    years: 2020
    baseline: 1961-1990
    region: [-135, -45, 15, 60]
    thin: 120
    grid: 5
    draws: auto

  # Offline: what a learned covariance buys, on model output with a network that grows.
  example_record:
    source: example_record
    years: all
    covariance: learned
    domain: land
    hindcast: 1991-2020 as 1861-1890
    changes: [1991-2020 minus 1861-1890, 1861-2020]
    methods: kale

  paper: &paper
    source: crutem3v
    years: 2011
    months: 4-9
    region: [-180, 180, 45, 85]
    baseline: 1850-2009
    baseline_method: anova
    mean: sample
    domain: all
    location_variance: 7500
    priors:
      tau2: [0, 10]
      beta: [1.0e-6, 1.0e-2]
      nugget: [0, 10]

  crutem5:
    <<: *paper
    source: crutem5

  # The land's temperature, month by month, with its global, hemispheric and Arctic means,
  # its warming since 1850-1900, and its trend since 1979.
  record:
    source: crutem5
    years: 1850-
    monthly: true
    covariance: learned
    domain: land
    methods: kale
    intervals: normal
    changes: [last 10 minus 1850-1900, 1979-]
    hindcast: 1981-1990 as 1881-1890

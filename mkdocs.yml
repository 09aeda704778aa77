site_name: crugp
site_description: Fill the gaps in gridded climate data, and say how sure the result is
site_dir: build/site
# Links name files, so the site also opens straight from its folder.
use_directory_urls: false
hooks: [tools/manual_layout.py]
watch: [README.md, config, src]

strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # The reader's own fonts, so that no page calls another host.
  palette: { primary: blue grey }
  features: [content.code.copy, navigation.footer, navigation.sections, toc.integrate]
extra_css: [docs/manual.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 4 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            docstring_section_style: list
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - Home: README.md
  - Tutorials:
      - docs/tutorials/season.md
      - docs/tutorials/record.md
      - docs/tutorials/rainfall.md
      - docs/tutorials/kernel.md
  - Guides:
      - Your data: docs/your-data.md
      - docs/choosing.md
      - Learned covariance: docs/learned.md
      - docs/changes.md
      - Covariates and domains: docs/covariates.md
      - docs/skill.md
      - docs/series.md
      - docs/library.md
      - docs/troubleshooting.md
  - Reference:
      - docs/glossary.md
      - config/README.md
      - docs/refused.md
      - docs/api.md
      - docs/results.md
      - docs/formats.md
      - docs/tables.md
      - docs/downloads.md
      - data/example/README.md
  - Method and evidence:
      - docs/method.md
      - The paper: docs/paper.md
      - docs/performance.md
      - Public test sets: docs/benchmarks.md
      - docs/related.md
      - docs/bibliography.md
  - Project:
      - docs/upgrading.md
      - docs/development.md
      - docs/reference-data.md

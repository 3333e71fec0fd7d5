site_name: jaxsmc
site_description: Bayesian inference for population processes
# It links to the README, the docs and the notebooks, so that one relative link serves the site and the repository.
docs_dir: .manual
site_dir: build/site
use_directory_urls: false
strict: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.tabs, navigation.footer, content.code.copy]

markdown_extensions:
  - mkdocs-click
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocs-jupyter:
      include: ["*.ipynb"]
      include_source: true
      cache: false
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            members_order: source
            inherited_members: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            docstring_section_style: list

nav:
  - Home: README.md
  - Tutorials:
      - notebooks/1-first-fit.ipynb
      - notebooks/2-the-paper.ipynb
      - notebooks/3-your-own-model.ipynb
      - notebooks/4-many-data-sets.ipynb
      - notebooks/5-a-seasonal-epidemic.ipynb
      - notebooks/6-single-cells.ipynb
      - notebooks/7-an-epidemic-by-age.ipynb
      - notebooks/8-closing-schools.ipynb
      - notebooks/9-deterministic-or-stochastic.ipynb
      - notebooks/10-with-numpyro.ipynb
      - docs/flusight.md
      - docs/gallery.md
  - How to:
      - Write a model:
          - docs/choosing.md
          - docs/models.md
          - docs/outbreaks.md
          - docs/amounts.md
          - docs/arrivals.md
          - docs/groups.md
          - docs/units.md
          - docs/many-unknowns.md
      - Fit it and use it:
          - docs/data.md
          - docs/methods.md
          - docs/results.md
          - docs/forecasts.md
          - docs/maximum.md
          - docs/scaling.md
      - Come from another tool:
          - docs/from-pomp.md
          - docs/from-odin.md
          - docs/from-stan.md
          - docs/from-msm.md
  - Reference:
      - docs/reference.md
      - docs/command-line.md
      - docs/glossary.md
      - docs/performance.md
      - docs/architecture.md
      - CHANGELOG.md
  - Mathematics: docs/mathematics.md

site_name: tajax
site_description: Bayesian inference for any estimator, with a prior on just that quantity
site_dir: out/site
strict: true
use_directory_urls: false # so that the site opens from its folder, with no server
exclude_docs: site/
extra_css: [style.css]
hooks: [docs/site/hooks.py]

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/site/examples.py]
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_labels: false
            show_bases: false
            show_source: false
            separate_signature: true
            merge_init_into_class: true
            members: false
            members_order: source
            docstring_section_style: list
            docstring_options: { ignore_init_summary: true }

nav:
  - Home: index.md
  - Learn:
      - The method: method.md
      - Tutorial: tutorial.md
  - Gallery:
      - gallery/trial.md
      - gallery/survival.md
      - gallery/survey.md
      - gallery/ratio.md
      - gallery/equation.md
      - example-data.md
  - Guide:
      - functionals.md
      - priors.md
      - decisions.md
      - designs.md
      - data.md
      - formulas.md
      - prediction.md
      - studies.md
      - warnings.md
  - Reference:
      - api.md
      - reference.md
      - defaults.md
  - Evidence:
      - coverage.md
      - benchmarks.md
      - paper.md
  - architecture.md

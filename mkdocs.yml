site_name: mcjax
site_description: A Monte Carlo engine on JAX.
site_dir: build/site
strict: true
exclude_docs: |
  /site/*
  !/site/style.css
hooks:
  - docs/site/pages.py
  - docs/site/reference.py
watch: [README.md, CHANGELOG.md, CONTRIBUTING.md, mcjax, notebooks]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # The theme would fetch its fonts from another host.
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight, toc.follow]
  palette:
    primary: blue grey
    accent: indigo
extra_css: [site/style.css]

markdown_extensions:
  - admonition
  - pymdownx.highlight:
      pygments_lang_class: true
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: { returns_multiple_items: false, warn_missing_types: false }
            docstring_section_style: list
            extensions: [docs/site/examples.py]
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            line_length: 80
            members_order: source
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Start here:
      - sampling.md
      - diagnosis.md
      - choosing-a-method.md
      - Coming from other libraries: coming-from.md
  - Your model:
      - data.md
      - constraints.md
      - hierarchical-models.md
      - numpyro.md
      - pymc.md
      - bambi.md
      - stan.md
      - black-box.md
  - Your results:
      - arviz-and-plots.md
      - diagnostics.md
      - validation.md
      - evidence.md
  - Larger jobs:
      - large-runs.md
      - accelerators.md
      - many-data-sets.md
      - warm-starts.md
  - Other methods:
      - kernels.md
      - own-kernel.md
      - Independent sampling: independent.md
      - nested-sampling.md
      - exact.md
  - Notebooks: notebooks/ # docs/site/pages.py lists them.
  - How it works:
      - methods.md
      - benchmarks.md
      - calibration.md
  - Reference:
      - api.md
      - file-format.md
      - changelog.md
  - Development:
      - contributing.md
      - architecture.md
      - Licence: licence.md

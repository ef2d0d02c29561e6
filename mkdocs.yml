site_name: jaxpomdp
site_dir: out/site
use_directory_urls: false
hooks: [docs/hooks.py]
exclude_docs: |
  *.py
  __pycache__/

nav:
  - Overview: index.md
  - Using it:
      - tutorial.md
      - advice-sheet.md
      - concepts.md
      - bounds.md
      - commands.md
      - folders.md
      - precautionary.md
      - tuning.md
      - assessment.md
      - closed-loop.md
      - python.md
      - optimising.md
      - planning.md
      - surveys.md
      - graphs.md
      - models.md
      - accelerators.md
      - clusters.md
      - formats.md
      - r.md
      - switching.md
  - glossary.md
  - reference.md
  - Background:
      - methods.md
      - studies.md
      - performance.md
  - contributing.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # So that the site fetches nothing from elsewhere.
  features: [content.code.copy, navigation.sections, search.highlight, toc.follow]

extra_css: [tables.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            docstring_options: {returns_multiple_items: false, returns_named_value: false}
            extensions: [docs/constructors.py]
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_overloads: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

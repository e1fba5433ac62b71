# `make docs` builds this into site/. docs/hooks/ adds the home page, the gallery and the reference.
site_name: torchic
site_description: PyTorch models for interval-censored survival data
strict: true
exclude_docs: /hooks/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Starting:
      - installing.md
      - choosing.md
      - data.md
      - migrating.md
      - upgrading.md
  - Models:
      - models.md
      - follow-up.md
      - flexible.md
      - unseen.md
      - several-events.md
  - After a fit:
      - inference.md
      - checks.md
      - saving.md
  - With PyTorch:
      - neural.md
      - hosts.md
      - extending.md
  - Gallery: []
  - Reference:
      - Overview: api.md
  - The project:
      - performance.md
      - validation.md
      - architecture.md

hooks:
  - docs/hooks/gallery.py
  - docs/hooks/reference.py
  - docs/hooks/links.py

# Nothing is fetched from the network, and the pages open from disk.
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.indexes, search.highlight]
  palette:
    primary: blue grey
extra:
  polyfills: [theme/iframe-worker.js]
extra_css: [theme/style.css]

plugins:
  - search:
      separator: '[\s\-,:!=\[\]()"`/]+|\.(?!\d)'
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: null
            extensions: [docs/hooks/docstrings.py]
            group_by_category: false
            inherited_members: true
            line_length: 88
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}  # as on GitHub

# The site. Its pages are the notebooks as tools/pages.py prepares them, with their stored outputs.
project:
  type: website
  render: ["**/*.ipynb", "*.qmd"]

metadata-files: [nbdev.yml]

format:
  html:
    # Other themes, and other ways to typeset mathematics, load files from outside.
    theme:
      light: [default, site.scss]
      dark: [default, site.scss, dark.scss]
    html-math-method: mathml
    respect-user-color-scheme: true
    highlight-style: a11y
    html-table-processing: none
    # Read Markdown as Jupyter does.
    from: markdown+lists_without_preceding_blankline-fancy_lists-citations-implicit_figures-smart
    toc: true
    grid:
      body-width: 900px

website:
  search: true
  page-navigation: true
  navbar:
    left:
      - { text: Overview, href: index.ipynb }
      - sidebar:guides
      - { text: Reference, href: api/00_demoexp.ipynb }
      - { text: Methods, href: method/overview.ipynb }
      - { text: Evidence, href: studies/00_paper_map.ipynb }
      - { text: For developers, href: developers.ipynb }
  # A notebook or a room joins its sidebar by being in the folder.
  sidebar:
    - id: guides
      title: Guides
      contents: guides/*.ipynb
    - id: api
      title: Reference
      contents: api/*.ipynb
    - id: methods
      title: Methods
      collapse-level: 1
      contents:
        - method/overview.ipynb
        - auto: method/*/*.ipynb
        - method/registry.ipynb
        - method/bibliography.ipynb
    - id: evidence
      title: Evidence
      contents: studies/*.ipynb
    - id: developers
      title: For developers
      collapse-level: 1
      contents:
        - developers.ipynb
        - contributing.qmd
        - auto: workflow
        - auto: surface

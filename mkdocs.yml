site_name: xsketch
site_description: f(A)b for large sparse non-Hermitian matrices
theme:
  name: readthedocs
  highlightjs: false
nav:
  - Overview: index.md
  - Functions: functions.md
  - Choosing a method: methods.md
  - Stiff problems and mass matrices: solves.md
  - Gradients: gradients.md
  - Accuracy and failures: accuracy.md
  - Backends: backends.md
  - MPI: mpi.md
  - Moving from SciPy or funm_quad: migration.md
  - With other libraries: recipes.md
  - Performance: performance.md
  - The paper's tables: paper.md
  - Architecture: architecture.md
  - The error estimates, derived: estimates.md
  - Reference: reference.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_options:
              warn_missing_types: false
            docstring_section_style: list
            show_root_heading: true
            show_source: false
            show_signature_annotations: false
            members: false
            heading_level: 3
validation:
  anchors: warn

# conda env create --file envs/gpu.yaml
# conda run --name spinprint-gpu pip install --no-deps --no-build-isolation .
name: spinprint-gpu
channels:
  - conda-forge
  - bioconda
  - nodefaults
dependencies:
  - python >=3.11
  - dipy >=1.9
  - matplotlib-base >=3.8
  - nibabel >=5.2
  - numpy >=2.0
  - pandas >=2.2
  - pillow >=10
  - psutil >=5.9
  - pyarrow >=16
  - pydantic >=2.7
  - pyyaml >=6
  - rich >=13
  - scikit-fem >=10
  - scikit-image >=0.23
  - scipy >=1.13
  - snakemake >=9.27,<10
  - snakemake-executor-plugin-slurm >=2.8
  - threadpoolctl >=3
  - tifffile >=2024.8
  - trimesh >=4.4
  - xarray >=2025.1
  - zarr >=3,<4
  - cupy >=13
  # To compile spinprint itself.
  - cmake >=3.18
  - cxx-compiler
  - ninja
  - pip
  - scikit-build-core >=0.10
  - nanobind >=2.4

# The recommended stack. `make install`, the container images and the manual all read this file.
# It holds every dependency that links HDF5 or MPI, so that a process loads only one of each.
# pip adds imagecodecs, which links neither: conda-forge's build may need another Blosc than DOLFINx.
# It also adds pynrrd and tomli-w, which are plain Python.
name: lod
channels:
  - conda-forge
dependencies:
  - python>=3.12
  - pip
  - fenics-dolfinx=0.11
  - petsc=*=real*
  - petsc4py
  - mpich
  # Without this line, the solver may choose the reference LAPACK, which is not optimized.
  - libblas=*=*openblas
  - charset-normalizer>=3.3
  - h5py>=3.11
  - matplotlib-base>=3.8
  - meshio>=5.3
  - netcdf4>=1.7
  - numba>=0.61
  - numpy>=2
  - openpyxl>=3.1
  - pillow>=10
  - pydantic>=2.7
  - python-dateutil>=2.9
  - pyvista>=0.47
  - rasterio>=1.4
  - rich>=13
  - scipy>=1.13
  - threadpoolctl>=3.5
  - tifffile>=2024.1
  - vtk-base>=9.2

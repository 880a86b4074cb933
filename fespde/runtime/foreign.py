"""Names for the values of libraries that have no usable type annotations, and for JSON data.

This is the only module in which `Any` appears. To the type checker all these names are the same,
but they tell a reader what a value is. None of the libraries is imported here, because most are
slow to load and some are optional.
"""

from typing import Any

# UFL and Basix
type UflExpression = Any
type UflForm = Any
type UflMeasure = Any
type UflMesh = Any

# DOLFINx
type DolfinxMesh = Any
type MeshSource = Any
"""What a user gives as a mesh: a box, the path of a file, a DOLFINx mesh or its `MeshData`."""
type DolfinxMeshTags = Any
type DolfinxSpace = Any
type DolfinxFunction = Any
type DolfinxVector = Any
type DolfinxMatrix = Any
type DolfinxForm = Any
"""A form that FFCx has compiled."""

# PETSc
type PetscObject = Any
"""Any object of PETSc's or SLEPc's, all of which must be destroyed."""
type PetscVector = Any
type PetscMatrix = Any
type PetscSnes = Any
type PetscKsp = Any
type PetscPreconditioner = Any

# mpi4py
type Communicator = Any
type MpiRequest = Any

# ctypes
type CStruct = Any
"""An instance of a `ctypes.Structure`, whose fields are only known when the program runs."""
type CStructType = Any
type CValue = Any
"""An argument of a C function, after its conversion to a ctypes object."""

# SymPy
type SympyExpression = Any
type SympyClass = Any
"""A class of SymPy's, such as `sympy.sin`, which is called to make an expression."""

# NumPy and SciPy
type SparseMatrix = Any
type NumpyType = Any
type NumberOrArray = Any
"""What NumPy's reductions return: a number or an array, depending on the shape of the input."""

# Files
type Hdf5File = Any
type Hdf5Group = Any
type Hdf5Dataset = Any
type StoredItem = Any
"""An array, a number, a string or a mapping of them, as it goes to HDF5 or comes back."""
type MeshioMesh = Any
type VtkReader = Any

# Pictures
type MatplotlibArtist = Any
type PyvistaGrid = Any

# Tables
type PandasFrame = Any
type XarrayDataset = Any

# JSON and TOML
type Json = Any
"""A value that JSON or TOML can hold. Only the code that reads it knows its structure."""
type JsonObject = dict[str, Json]
type LoadedResult = Any
"""What `fs.load` returns. Its class is in the folder's summary, where no type checker can look."""


# Keyword arguments
type KeywordArguments = dict[str, Any]
"""Arguments that are gathered by name and passed on to a public function, which checks them."""

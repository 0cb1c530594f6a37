"""Machine code for this processor, through llvmlite. Importing any module here loads LLVM."""

"""The digest of the C++ sources, which is part of each library's name. CMake runs this file."""

import functools
import hashlib
from pathlib import Path


@functools.cache
def source_digest() -> str:
    """Changes with any edit to the kernels or to how they are built."""
    folder = Path(__file__).parent
    sources = [file for file in sorted(folder.glob("src/*")) if file.suffix in (".cc", ".h")]
    texts = (file.read_bytes() for file in (folder / "CMakeLists.txt", *sources))
    return hashlib.sha256(b"\0".join(texts)).hexdigest()[:12]


if __name__ == "__main__":
    print(source_digest(), end="")

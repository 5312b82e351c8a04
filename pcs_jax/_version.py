import time

__version__ = "0.1.0"

# A source file that changed after this may differ from the code that is running.
IMPORTED_AT = time.time()

"""Optional C++ kernels for the CPU. Each is a faster way to numbers that JAX code defines."""

#include "job.h"

extern "C" {
__attribute__((visibility("default"))) const pcs::Kernel* pcs_kernels = nullptr;
}

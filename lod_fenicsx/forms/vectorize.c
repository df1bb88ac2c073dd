// The frame around an FFCx cell kernel with one fine cell in each SIMD lane. vectorize.py defines
// the sizes and fills in the kernel. The scalar twin is kernels/tabulate.py.
#include <math.h>
#include <stdbool.h>
#include <stdint.h>

typedef double lanes __attribute__((vector_size(8 * LANES)));
typedef int64_t mask __attribute__((vector_size(8 * LANES)));

#define BATCH 4
#define ALL(x) ((x) - (lanes){0})
#define FOR_LANES for (int lane = 0; lane < LANES; ++lane)
#define EACH(f, x) ({ lanes p_ = ALL(x); FOR_LANES p_[lane] = f(p_[lane]); p_; })
#define EACH2(f, x, y) \
  ({ lanes p_ = ALL(x), q_ = ALL(y); FOR_LANES p_[lane] = f(p_[lane], q_[lane]); p_; })
#define choose(when, a, b) ((lanes)(((when) & (mask)(a)) | (~(when) & (mask)(b))))
// Squares and cubes are common, and libm's pow is slow.
#define pow(x, y) ((y) == 2 ? (x) * (x) : (y) == 3 ? (x) * (x) * (x) : (pow)(x, y))

static const struct { int column, count, block; } reads[] = {READS{0, 0, 0}};

__attribute__((noinline))
static void kernel(lanes* restrict A, const lanes* restrict w, const double* restrict c,
                   const lanes* restrict coordinate_dofs)
{
KERNEL_BODY
}

// Adds the integral to out[i, child] for each coarse cell cells[i]. `first` and `entities` are
// null for all children. Coefficient k of the children of cell i has the rows of dofs[k] from
// dof_rows[k][i] on, which count from arrays[k] + array_starts[k][i].
__attribute__((optimize("no-tree-vectorize")))
void tabulate(int64_t cell_count, int64_t children, double* restrict out, const double* c,
              const double* x, const int32_t* x_dofs, const int64_t* cells, const int64_t* first,
              const int32_t* entities, const double* const* arrays, const int32_t* const* dofs,
              const int64_t* const* dof_rows, const int64_t* const* array_starts)
{
  // Plain loops transpose a batch of children into lanes and back, and outrun gather instructions.
  lanes w[BATCH][WIDTH + 1] = {0}, corners[BATCH][3 * VERTICES] = {0}, A[BATCH][ENTRIES];
  for (int64_t i = 0; i < cell_count; ++i)
  {
    const int64_t base = cells[i] * children;
    const int64_t low = first ? first[cells[i]] : 0, high = first ? first[cells[i] + 1] : children;
    for (int64_t start = low; start < high; start += BATCH * LANES)
    {
      const unsigned count = high - start < BATCH * LANES ? high - start : BATCH * LANES;
      for (unsigned n = 0; n < count; ++n)
      {
        const int64_t child = first ? entities[2 * (start + n)] - base : start + n;
        double* corner = (double*)corners[n / LANES] + n % LANES;
        for (int j = 0; j < VERTICES; ++j)
        {
          const double* point = x + 3 * (int64_t)x_dofs[(base + child) * VERTICES + j];
          for (int axis = 0; axis < DIM; ++axis)
            corner[(3 * j + axis) * LANES] = point[axis];
        }
      }
#pragma GCC unroll 16
      for (int k = 0; k < COEFFICIENTS; ++k)
      {
        const int size = reads[k].count, block = reads[k].block;
        const double* array = arrays[k] + array_starts[k][i];
        const int32_t* dof = dofs[k] + dof_rows[k][i] * size;
        for (unsigned n = 0; n < count; ++n)
        {
          const int64_t child = first ? entities[2 * (start + n)] - base : start + n;
          double* value = (double*)&w[n / LANES][reads[k].column] + n % LANES;
          for (int j = 0; j < size * block; ++j)
            value[j * LANES] = array[(int64_t)dof[child * size + j / block] * block + j % block];
        }
      }
      for (unsigned b = 0; b * LANES < count; ++b)
      {
        for (int j = 0; j < ENTRIES; ++j)
          A[b][j] = (lanes){0};
        kernel(A[b], w[b], c, corners[b]);
      }
      for (unsigned n = 0; n < count; ++n)
      {
        const int64_t child = first ? entities[2 * (start + n)] - base : start + n;
        for (int j = 0; j < ENTRIES; ++j)
          out[(i * children + child) * ENTRIES + j] += ((double*)&A[n / LANES][j])[n % LANES];
      }
    }
  }
}

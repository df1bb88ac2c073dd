// The frame around an FFCx cell kernel with one fine cell in each SIMD lane. vectorize.py defines
// the sizes and fills in the kernel. The scalar twin is kernels/tabulate.py.
#include <math.h>
#include <stdbool.h>
#include <stdint.h>

typedef double lanes __attribute__((vector_size(8 * LANES)));
typedef int64_t mask __attribute__((vector_size(8 * LANES)));

// Several groups of lanes are transposed at once, unless their tensors would not fit in the cache.
#define BATCH (ENTRIES > 600 ? 1 : 4)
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

// What `tabulate` is given. Coefficient k of the children of cell i has the rows of dofs[k] from
// dof_rows[k][i] on, which count from arrays[k] + array_starts[k][i].
typedef struct
{
  int64_t children;
  double* out;
  const double *c, *x;
  const int32_t* x_dofs;
  const int64_t* cells;
  const double* const* arrays;
  const int32_t* const* dofs;
  const int64_t *const *dof_rows, *const *array_starts;
  lanes w[BATCH][WIDTH + 1], corners[BATCH][3 * VERTICES];
  int64_t parent[BATCH * LANES], child[BATCH * LANES];
} Job;

// The matrices of a vector of higher degree take megabytes, which is too much for the stack.
static _Thread_local lanes tensors[BATCH][ENTRIES];

// Plain loops transpose a batch of children into lanes and back, and outrun gather instructions.
__attribute__((optimize("no-tree-vectorize")))
static void integrate(Job* restrict job, unsigned count)
{
  lanes (*const A)[ENTRIES] = tensors;
  for (unsigned n = 0; n < count; ++n)
  {
    const int64_t i = job->parent[n], child = job->child[n];
    const int32_t* nodes = job->x_dofs + (job->cells[i] * job->children + child) * VERTICES;
    double* corner = (double*)job->corners[n / LANES] + n % LANES;
    for (int j = 0; j < VERTICES; ++j)
      for (int axis = 0; axis < DIM; ++axis)
        corner[(3 * j + axis) * LANES] = job->x[3 * (int64_t)nodes[j] + axis];
#pragma GCC unroll 16
    for (int k = 0; k < COEFFICIENTS; ++k)
    {
      const int size = reads[k].count, block = reads[k].block;
      const double* array = job->arrays[k] + job->array_starts[k][i];
      const int32_t* dof = job->dofs[k] + (job->dof_rows[k][i] + child) * size;
      double* value = (double*)&job->w[n / LANES][reads[k].column] + n % LANES;
      for (int j = 0; j < size * block; ++j)
        value[j * LANES] = array[(int64_t)dof[j / block] * block + j % block];
    }
  }
  for (unsigned b = 0; b * LANES < count; ++b)
  {
    for (int j = 0; j < ENTRIES; ++j)
      A[b][j] = (lanes){0};
    kernel(A[b], job->w[b], job->c, job->corners[b]);
  }
  for (unsigned n = 0; n < count; ++n)
  {
    double* restrict out = job->out + (job->parent[n] * job->children + job->child[n]) * ENTRIES;
    for (int j = 0; j < ENTRIES; ++j)
      out[j] += ((double*)&A[n / LANES][j])[n % LANES];
  }
}

// Adds the integral to out[i, child] for each coarse cell cells[i]. `first` and `entities` are
// null for all children. A batch may span several coarse cells, so a low refinement fills it too.
void tabulate(int64_t cell_count, int64_t children, double* out, const double* c, const double* x,
              const int32_t* x_dofs, const int64_t* cells, const int64_t* first,
              const int32_t* entities, const double* const* arrays, const int32_t* const* dofs,
              const int64_t* const* dof_rows, const int64_t* const* array_starts)
{
  Job job = {children, out, c, x, x_dofs, cells, arrays, dofs, dof_rows, array_starts};
  unsigned count = 0;
  for (int64_t i = 0; i < cell_count; ++i)
  {
    const int64_t low = first ? first[cells[i]] : 0, high = first ? first[cells[i] + 1] : children;
    for (int64_t k = low; k < high; ++k)
    {
      job.parent[count] = i;
      job.child[count] = first ? entities[2 * k] - cells[i] * children : k;
      if (++count == BATCH * LANES)
        integrate(&job, count), count = 0;
    }
  }
  integrate(&job, count);
}

/* Sparse products with blocks of columns. They are bound by memory, so a row serves all columns at once.

   A matrix is CSR with 32-bit indices, and a block is row-major with `width` columns. */

#include <stddef.h>
#include <stdint.h>

#if defined(__x86_64__) && defined(__GNUC__) && !defined(__clang__)
#define FOR_EACH_PROCESSOR __attribute__((target_clones("avx2", "default")))
#else
#define FOR_EACH_PROCESSOR
#endif
#define INLINE static inline __attribute__((always_inline))
#define CHUNK 8 /* columns whose sums stay in registers */

typedef struct {
    ptrdiff_t rows, width;
    const int32_t *starts, *columns;
    const double *values, *x, *base, *base_scales, *sum_scales;
    double *out;
} Sweep;

INLINE void update_part(const Sweep *s, ptrdiff_t row, ptrdiff_t width, ptrdiff_t first, const int count)
{
    double sums[CHUNK] = {0};
    for (int32_t entry = s->starts[row]; entry < s->starts[row + 1]; entry++) {
        const double *x = s->x + s->columns[entry] * width + first;
        const double value = s->values[entry];
        for (int j = 0; j < count; j++)
            sums[j] += value * x[j];
    }
    if (s->sum_scales)
        for (int j = 0; j < count; j++)
            sums[j] *= s->sum_scales[row];
    if (s->base) {
        const double scale = s->base_scales ? s->base_scales[row] : 1.0;
        for (int j = 0; j < count; j++)
            sums[j] += scale * s->base[row * width + first + j];
    }
    for (int j = 0; j < count; j++)
        s->out[row * width + first + j] = sums[j];
}

/* `rest` is a constant at each call, so that the compiler unrolls the loops over the columns. */
INLINE void update_rows(const Sweep *s, int backward, const int rest)
{
    const ptrdiff_t step = backward ? -1 : 1;
    const ptrdiff_t first = backward ? s->rows - 1 : 0, end = backward ? -1 : s->rows;
    if (s->width == rest) {
        for (ptrdiff_t row = first; row != end; row += step)
            update_part(s, row, rest, 0, rest);
        return;
    }
    for (ptrdiff_t row = first; row != end; row += step) {
        for (ptrdiff_t column = 0; column < s->width - rest; column += CHUNK)
            update_part(s, row, s->width, column, CHUNK);
        update_part(s, row, s->width, s->width - rest, rest);
    }
}

/* out = base_scales·base + sum_scales·(T x), row after row, for `groups` matrices of one pattern.

   If out is x and T is triangular, that is a substitution. The base and the scales may be NULL. A
   `value_step` of 0 gives all groups the same matrix. */
FOR_EACH_PROCESSOR void sweep(ptrdiff_t groups, ptrdiff_t rows, ptrdiff_t x_rows, ptrdiff_t width,
                              const int32_t *starts, const int32_t *columns, const double *values,
                              ptrdiff_t value_step, const double *x, const double *base,
                              const double *base_scales, const double *sum_scales, double *out, int backward)
{
    for (ptrdiff_t group = 0; group < groups && width; group++) {
        const ptrdiff_t first = group * rows;
        const Sweep s = {rows, width, starts, columns, values + group * value_step,
                         x + group * x_rows * width,
                         base ? base + first * width : NULL,
                         base_scales ? base_scales + first : NULL,
                         sum_scales ? sum_scales + first : NULL,
                         out + first * width};
        switch ((width - 1) % CHUNK + 1) {
        case 1: update_rows(&s, backward, 1); break;
        case 2: update_rows(&s, backward, 2); break;
        case 3: update_rows(&s, backward, 3); break;
        case 4: update_rows(&s, backward, 4); break;
        case 5: update_rows(&s, backward, 5); break;
        case 6: update_rows(&s, backward, 6); break;
        case 7: update_rows(&s, backward, 7); break;
        default: update_rows(&s, backward, CHUNK);
        }
    }
}

INLINE void scatter_rows(ptrdiff_t rows, const ptrdiff_t width, const int32_t *starts, const int32_t *columns,
                         const double *values, const double *restrict x, double *restrict out)
{
    for (ptrdiff_t row = 0; row < rows; row++)
        for (int32_t entry = starts[row]; entry < starts[row + 1]; entry++)
            for (ptrdiff_t j = 0; j < width; j++)
                out[columns[entry] * width + j] += values[entry] * x[row * width + j];
}

/* out += Tᵀx, for `groups` blocks. */
FOR_EACH_PROCESSOR void scatter(ptrdiff_t groups, ptrdiff_t rows, ptrdiff_t out_rows, ptrdiff_t width,
                                const int32_t *starts, const int32_t *columns, const double *values,
                                const double *x, double *out)
{
    for (ptrdiff_t group = 0; group < groups; group++, x += rows * width, out += out_rows * width)
        switch (width) {
        case 1: scatter_rows(rows, 1, starts, columns, values, x, out); break;
        case 2: scatter_rows(rows, 2, starts, columns, values, x, out); break;
        case 3: scatter_rows(rows, 3, starts, columns, values, x, out); break;
        case 4: scatter_rows(rows, 4, starts, columns, values, x, out); break;
        default: scatter_rows(rows, width, starts, columns, values, x, out);
        }
}

/* out = factor·A + L·M·R on some entries of A and M, whose `positions` are given, with L and R diagonal. */
void blend(ptrdiff_t rows, const int32_t *starts, const int32_t *columns, const int32_t *positions, double factor,
           const double *a, const double *left, const double *m, const double *right, double *out)
{
    for (ptrdiff_t row = 0; row < rows; row++)
        for (int32_t entry = starts[row]; entry < starts[row + 1]; entry++)
            out[entry] = factor * a[positions[entry]] + left[row] * m[positions[entry]] * right[columns[entry]];
}

/* The neurons of the gate sweeps: kept P + turned |P| Q / |Q|, where P is `own` and Q is `other`. */
#include "lanes.h"

#define STRIP 256 /* neurons whose rows stay in the nearest cache between the two passes over them */
static const real FLOOR = 1e-18;

void mix_gates(int targets, int rank, int size, const real *own, const real *other, const real *earlier, real lag,
               const real *kept, const real *turned, real *mixed) {
    for (int target = 0; target < targets; target++)
        for (int start = 0; start < size; start += STRIP) {
            int width = size - start < STRIP ? size - start : STRIP;
            real own_squares[STRIP] = {0}, factors[STRIP] = {0};
            for (int entry = 0; entry < rank; entry++) {
                size_t first = ((size_t)target * rank + entry) * size + start;
                EACH (int i = 0; i < width; i++) {
                    mixed[first + i] = other[first + i] - lag * earlier[first + i];
                    own_squares[i] += square(own[first + i]);
                    factors[i] += square(mixed[first + i]);
                }
            }
            EACH (int i = 0; i < width; i++)
                factors[i] = turned[start + i] * root(own_squares[i]) / (root(factors[i]) + FLOOR);
            for (int entry = 0; entry < rank; entry++) {
                size_t first = ((size_t)target * rank + entry) * size + start;
                EACH (int i = 0; i < width; i++)
                    mixed[first + i] = factors[i] * mixed[first + i] + kept[start + i] * own[first + i];
            }
        }
}

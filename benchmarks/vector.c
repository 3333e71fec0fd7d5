/* The ceiling for one core: Lotka-Volterra in vector registers, with the rates baked in, no checks and no results kept.
   Usage: vector STEPS. Each lane starts a new path when its clock passes 10. It prints the events. */
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

#ifdef __AVX512F__
#define WIDTH 16
#else
#define WIDTH 8
#endif
#define GROUPS 4 /* independent, so that one's latency hides behind another's work */
typedef float Reals __attribute__((vector_size(4 * WIDTH)));
typedef int32_t Ints __attribute__((vector_size(4 * WIDTH)));
typedef uint32_t Words __attribute__((vector_size(4 * WIDTH)));
typedef struct { Words s[4]; Reals prey, predators, left; } Group;

static inline Reals where(Ints mask, Reals yes, Reals no) { return (Reals)((mask & (Ints)yes) | (~mask & (Ints)no)); }
static inline Reals reals(Ints x) { return __builtin_convertvector(x, Reals); }

/* xoshiro128+, strictly inside (0, 1) */
static inline Reals uniform(Words *s) {
    Words out = s[0] + s[3], t = s[1] << 9;
    s[2] ^= s[0]; s[3] ^= s[1]; s[1] ^= s[2]; s[0] ^= s[3]; s[2] ^= t;
    s[3] = s[3] << 11 | s[3] >> 21;
    return (reals((Ints)(out >> 9)) + 0.5f) * 0x1p-23f;
}

/* The exponent, and the series for 2 atanh on a mantissa between the square roots of 1/2 and 2. */
static inline Reals logarithm(Reals x) {
    Ints power = ((Ints)x - 0x3f3504f3) >> 23;
    Reals mantissa = (Reals)((Words)x - ((Words)power << 23)), z = (mantissa - 1) / (mantissa + 1), w = z * z;
    return 0.69314718f * reals(power) + z * (2 + w * (2 / 3.f + w * (2 / 5.f + w * (2 / 7.f))));
}

int main(int count, char **arguments) {
    if (count != 2) return 2;
    Group groups[GROUPS] = {0};
    Ints events = {0};
    Reals zero = {0};
    for (int g = 0; g < GROUPS; g++)
        for (int i = 0; i < 4 * WIDTH; i++) groups[g].s[i % 4][i / 4] = (uint32_t)rand() * 2654435761u;
    for (long step = atol(arguments[1]); step > 0; step--) {
        for (Group *g = groups; g < groups + GROUPS; g++) {
            Reals birth = g->prey, both = birth + 0.005f * g->prey * g->predators, total = both + 0.6f * g->predators;
            Reals left = g->left + logarithm(uniform(g->s)) / total, pick = uniform(g->s) * total;
            Ints fires = left > 0, born = pick < birth, not_death = pick < both, eaten = not_death & ~born;
            g->prey = where(fires, g->prey + reals(eaten - born), zero + 71);
            g->predators = where(fires, g->predators + reals(~not_death - eaten), zero + 79);
            g->left = where(fires, left, zero + 10);
            events -= fires;
        }
    }
    long total = 0;
    for (int i = 0; i < WIDTH; i++) total += events[i];
    printf("%ld\n", total);
}

/* The yardstick: one path at a time on one thread; or, compiled by `nvcc -x cu`, one path for each thread of a GPU.
   Usage: baseline MODEL PATHS, with MODEL 0 for Lotka-Volterra, 1 for the Repressilator and 2 for measles by days.
   It prints the events or steps, and the seconds. */
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#ifdef __CUDACC__
#define OF_A_PATH __device__ static inline
typedef float real;
#else
#define OF_A_PATH static inline
typedef double real;
#endif

/* SplitMix64 (Steele, Lea and Flood 2014), strictly inside (0, 1) */
OF_A_PATH real uniform(uint64_t *stream) {
    uint64_t bits = *stream += 0x9E3779B97F4A7C15u;
    bits = (bits ^ bits >> 30) * 0xBF58476D1CE4E5B9u;
    bits = (bits ^ bits >> 27) * 0x94D049BB133111EBu;
    return (real)(int32_t)(bits >> 40 | 1) * (real)(1.0 / (1 << 24));
}

/* Reactions are chosen with no branch, which the processor could not predict. */
OF_A_PATH long lotka_volterra(uint64_t stream) {
    real prey = 71, predators = 79, left = 10;
    for (long events = 0;; events++) {
        real meals = (real)0.005 * prey * predators, total = prey + meals + (real)0.6 * predators;
        if (!((left += log(uniform(&stream)) / total) >= 0)) return events;
        real pick = uniform(&stream) * total;
        int past_birth = pick > prey, past_meal = pick > prey + meals;
        prey += 1 - 2 * past_birth + past_meal, predators += past_birth - 2 * past_meal;
    }
}

OF_A_PATH long repressilator(uint64_t stream, real hill) {
    real counts[3][2] = {{0, 2}, {0, 1}, {0, 3}}, making[3], edges[12], left = 10;
    for (int gene = 0; gene < 3; gene++) making[(gene + 1) % 3] = 1 + 1000 / (1 + pow(counts[gene][1], hill));
    for (long events = 0;; events++) {
        real total = 0;
        for (int gene = 0; gene < 3; gene++) {
            real rates[4] = {making[gene], counts[gene][0], 5 * counts[gene][0], 5 * counts[gene][1]};
            for (int kind = 0; kind < 4; kind++) edges[4 * gene + kind] = total += rates[kind];
        }
        if ((left += log(uniform(&stream)) / total) < 0) return events;
        real pick = uniform(&stream) * total;
        int chosen = 0;
        for (int edge = 0; edge < 11; edge++) chosen += pick > edges[edge];
        int gene = chosen / 4, is_protein = chosen / 2 % 2;
        counts[gene][is_protein] += 1 - chosen % 2 * 2;
        if (is_protein) making[(gene + 1) % 3] = 1 + 1000 / (1 + pow(counts[gene][1], hill));
    }
}

OF_A_PATH real normal(uint64_t *stream) {
    real radius = sqrt(-2 * log(uniform(stream)));
    return radius * cos((real)6.2831853 * uniform(stream));
}

/* By inversion; but a large mean gets a rounded normal, so this is a ceiling and not a peer. */
OF_A_PATH real binomial(uint64_t *stream, real heads, real chance) {
    real mean = heads * chance, count = 0;
    if (mean > 18) return fmax((real)0, floor(mean + (real)0.5 + sqrt(mean * (1 - chance)) * normal(stream)));
    real mass = exp(heads * log1p(-chance)), left = uniform(stream) - mass, odds = chance / (1 - chance);
    for (; left > 0 && count < heads && count < 80; left -= mass) mass *= (heads - count) * odds / (count + 1), count++;
    return count;
}

/* Those who move on in a day, once any who die have left too. */
OF_A_PATH real moved(uint64_t *stream, real *heads, real rate) {
    real death = (real)0.02, leavers = binomial(stream, *heads, -expm1(-(rate + death) / (real)365.25));
    *heads -= leavers;
    return leavers - binomial(stream, leavers, death / (rate + death));
}

/* The model of measles.toml, over four years. */
OF_A_PATH long measles(uint64_t stream) {
    real susceptible = 100754, exposed = 175, infectious = 174, shape = (real)0.355, removed = 0;
    for (int day = 0; day < 1461; day++) {
        int date = day % 365, is_term = (date >= 7 && date <= 100) || (date >= 115 && date <= 199)
            || (date >= 252 && date <= 300) || (date >= 308 && date <= 356);
        real root = 1 - 1 / (9 * shape + 9) + normal(&stream) / sqrt(9 * shape + 9);
        real noise = fmax((real)0, root * root * root) * (1 + 1 / shape) * pow(uniform(&stream), 1 / shape);
        real force = (is_term ? (real)5.75e-4 : (real)2.18e-4) * noise * pow(infectious + (real)2.9, (real)0.976);
        real infected = moved(&stream, &susceptible, force + (real)1e-9), ill = moved(&stream, &exposed, (real)28.9);
        removed += moved(&stream, &infectious, (real)30.4);
        susceptible += binomial(&stream, (real)1e6, (real)1.5e-4), exposed += infected, infectious += ill;
    }
    return 1461 * (removed > 0);
}

OF_A_PATH long path(int model, long number, real hill) {
    uint64_t stream = (uint64_t)number * 0xD1B54A32D192ED03u;
    return model == 0 ? lotka_volterra(stream) : model == 1 ? repressilator(stream, hill) : measles(stream);
}

#ifdef __CUDACC__
__managed__ unsigned long long counted;

__global__ void each_path(int model, long paths, real hill) {
    long number = (long)blockIdx.x * blockDim.x + threadIdx.x;
    if (number < paths) atomicAdd(&counted, (unsigned long long)path(model, number, hill));
}

static long run(int model, long paths, real hill) {
    counted = 0;
    each_path<<<(paths + 127) / 128, 128>>>(model, paths, hill);
    if (cudaGetLastError() != cudaSuccess || cudaDeviceSynchronize() != cudaSuccess) exit(1);
    return counted;
}
#else
static long run(int model, long paths, real hill) {
    long counted = 0;
    for (long number = 0; number < paths; number++) counted += path(model, number, hill);
    return counted;
}
#endif

int main(int count, char **arguments) {
    if (count != 3) return 2;
    volatile real hill = 2; /* an unknown in inference, so the compiler must not turn its power into a product */
    struct timespec start, end;
    run(atoi(arguments[1]), 1, hill); /* which starts a GPU */
    clock_gettime(CLOCK_MONOTONIC, &start);
    long counted = run(atoi(arguments[1]), atol(arguments[2]), hill);
    clock_gettime(CLOCK_MONOTONIC, &end);
    printf("%ld %f\n", counted, (end.tv_sec - start.tv_sec) + 1e-9 * (end.tv_nsec - start.tv_nsec));
}

/* A scalar, single-thread direct method for the paper's two models: the yardstick for events per second.
   Usage: gillespie MODEL PATHS INTERVALS, with MODEL 0 for Lotka-Volterra and 1 for the Repressilator.
   It prints the events and the seconds. */
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

static uint64_t seed[2] = {0x9E3779B97F4A7C15u, 0xD1B54A32D192ED03u};

/* xorshift128+, strictly inside (0, 1) */
static inline double uniform(void) {
    uint64_t a = seed[0], b = seed[1];
    a ^= a << 23;
    seed[0] = b;
    seed[1] = a ^ b ^ (a >> 17) ^ (b >> 26);
    return ((double)((seed[1] + b) >> 11) + 0.5) / 9007199254740992.0;
}

static long lotka_volterra(const double *k, int intervals) {
    double prey = 71, predators = 79;
    long events = 0;
    for (int interval = 0; interval < intervals; interval++) {
        for (double left = 1;; events++) {
            double birth = k[0] * prey, predation = k[1] * prey * predators;
            double total = birth + predation + k[2] * predators;
            if (total <= 0 || (left += log(uniform()) / total) < 0) break;
            double pick = uniform() * total;
            if (pick < birth) prey++;
            else if (pick < birth + predation) prey--, predators++;
            else predators--;
        }
    }
    return events;
}

static long repressilator(const double *k, int intervals) {
    double m[3] = {0, 0, 0}, p[3] = {2, 1, 3}, rates[12];
    long events = 0;
    for (int interval = 0; interval < intervals; interval++) {
        for (double left = 1;; events++) {
            double total = 0;
            for (int gene = 0; gene < 3; gene++) {
                total += rates[4 * gene] = k[0] / (1 + pow(p[(gene + 2) % 3], k[4])) + k[1];
                total += rates[4 * gene + 1] = k[3] * m[gene];
                total += rates[4 * gene + 2] = k[2] * m[gene];
                total += rates[4 * gene + 3] = k[2] * p[gene];
            }
            if ((left += log(uniform()) / total) < 0) break;
            double pick = uniform() * total;
            int chosen = 0;
            while (chosen < 11 && (pick -= rates[chosen]) >= 0) chosen++;
            (chosen % 4 < 2 ? m : p)[chosen / 4] += chosen % 2 ? -1 : 1;
        }
    }
    return events;
}

int main(int count, char **arguments) {
    if (count != 4) return 2;
    int model = atoi(arguments[1]), paths = atoi(arguments[2]), intervals = atoi(arguments[3]);
    /* Volatile, so that the compiler cannot specialise on values that inference must vary. */
    volatile double given[2][5] = {{1, 0.005, 0.6}, {1000, 1, 5, 1, 2}};
    double k[5];
    for (int i = 0; i < 5; i++) k[i] = given[model][i];
    struct timespec start, end;
    long events = 0;
    clock_gettime(CLOCK_MONOTONIC, &start);
    for (int path = 0; path < paths; path++) events += (model ? repressilator : lotka_volterra)(k, intervals);
    clock_gettime(CLOCK_MONOTONIC, &end);
    printf("%ld %f\n", events, (end.tv_sec - start.tv_sec) + 1e-9 * (end.tv_nsec - start.tv_nsec));
}

/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Two batch jobs. They use fixed-point numbers, since emulated floating point is slow. */
#include <stdlib.h>

#include "load.h"

#define EDGES_PER_VERTEX 16U
#define RANK_ONE         (1U << 10)
#define DIMENSIONS       64U
#define CLUSTERS         2U

/* The edges into each vertex. */
typedef struct {
    uint32_t vertices;
    uint32_t *first_edge, *sources, *out_degree;
} Graph;

/* Low numbers are far likelier, as in an R-MAT graph: each bit is set one time in four. */
static uint32_t skewed_vertex(uint32_t vertices)
{
    uint64_t bits = random_bits();

    return (uint32_t)(bits & (bits >> 32)) & (vertices - 1);
}

/* Graph 500 renumbers its vertices too, so that a number says nothing of a degree. */
static uint32_t renumbered(uint32_t vertex, uint32_t vertices)
{
    vertex = (vertex * 2654435761U) & (vertices - 1);
    return vertex ^ (vertex >> 9);
}

static Graph make_graph(uint32_t vertices)
{
    uint32_t edges = vertices * EDGES_PER_VERTEX;
    Graph graph = {vertices, allocate(vertices + 1, 4), allocate(edges, 4), allocate(vertices, 4)};

    for (uint32_t edge = 0; edge < edges; edge++) {
        graph.first_edge[1 + renumbered(skewed_vertex(vertices), vertices)]++;
        graph.sources[edge] = renumbered(skewed_vertex(vertices), vertices);
        graph.out_degree[graph.sources[edge]]++;
    }
    for (uint32_t vertex = 0; vertex < vertices; vertex++)
        graph.first_edge[vertex + 1] += graph.first_edge[vertex];
    return graph;
}

void run_pagerank(char **words)
{
    Graph graph = make_graph(1U << parse_number(words[0]) % 28);
    unsigned per_step = parse_number(words[1]);
    uint32_t *share = allocate(graph.vertices, 4);
    uint32_t vertex = 0;

    while (next_step()) {
        for (unsigned done = 0; done < per_step; vertex = (vertex + 1) & (graph.vertices - 1)) {
            uint64_t sum = 0;

            for (uint32_t edge = graph.first_edge[vertex]; edge < graph.first_edge[vertex + 1];
                 edge++, done++)
                sum += share[graph.sources[edge]];
            if (graph.out_degree[vertex] > 0)
                share[vertex] =
                    (uint32_t)((RANK_ONE * 15UL + sum * 85) / 100 / graph.out_degree[vertex]);
        }
    }
}

static uint64_t distance(const int32_t *a, const int32_t *b)
{
    uint64_t sum = 0;

    for (unsigned d = 0; d < DIMENSIONS; d++)
        sum += (uint64_t)abs(a[d] - b[d]);
    return sum;
}

/* Streaming k-means: each point draws the nearest centre towards itself. */
void run_kmeans(char **words)
{
    unsigned count = parse_number(words[0]);
    unsigned per_step = parse_number(words[1]);
    int32_t(*points)[DIMENSIONS] = allocate(count, sizeof *points);
    int32_t(*centres)[DIMENSIONS] = allocate(CLUSTERS, sizeof *centres);
    unsigned next = 0;

    for (uint64_t i = 0; i < (uint64_t)count * DIMENSIONS; i++)
        points[i / DIMENSIONS][i % DIMENSIONS] = (int32_t)(random_bits() % 65536);
    while (next_step()) {
        for (unsigned done = 0; done < per_step; done++, next = (next + 1) % count) {
            unsigned nearest = 0;

            for (unsigned c = 1; c < CLUSTERS; c++)
                if (distance(points[next], centres[c]) < distance(points[next], centres[nearest]))
                    nearest = c;
            for (unsigned d = 0; d < DIMENSIONS; d++)
                centres[nearest][d] += (points[next][d] - centres[nearest][d]) / 64;
        }
    }
}

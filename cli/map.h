/* SPDX-License-Identifier: GPL-2.0-or-later */
/* What the terminal's map and the SVG share. */
#pragma once

#include "cli.h"

#define MAP_ROW_CELLS 64

/* Cells that follow one another in guest memory. */
typedef struct {
    uint64_t address;
    bool after_hole;
    unsigned count;
    JsonObject *cells[MAP_ROW_CELLS];
} MapRow;

typedef enum {
    PLACE_RESIDENT,
    PLACE_POOL,
    PLACE_DISK,
    PLACE_UNTOUCHED,
    PLACE_COUNT,
} Place;

/* MapRow; borrows the report's cells. */
GArray *map_rows(JsonObject *report);
/* Fills in the bytes in each place. */
void map_places(JsonObject *cell, uint64_t bytes[PLACE_COUNT]);
/* From 0 to 1; negative if no resident frame of the cell has been sampled. */
double map_heat(JsonObject *cell);
/* The mean of the frames' swap-in counts. */
double map_swap_ins(JsonObject *report, JsonObject *cell);

/* map-svg.c */
char *map_to_svg(JsonObject *report);

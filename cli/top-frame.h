/* SPDX-License-Identifier: GPL-2.0-or-later */
/* What `vmtier top` shows, as lines of text. */
#pragma once

#include "cli.h"

typedef enum {
    TOP_BY_NAME,
    TOP_BY_RESIDENT,
    TOP_BY_SWAP_INS,
    TOP_BY_P99,
    TOP_ORDER_COUNT,
} TopOrder;

extern const char *const top_order_names[];

typedef struct {
    JsonObject *status; /* with histograms */
    int64_t time_us;
} TopSample;

/* One line. Its bar, if it has one, stands between before and after. */
typedef struct {
    char *before;
    char *bar; /* of '#', '+', '.' and ' ' */
    char *after;
    bool urgent;
} TopLine;

typedef struct {
    GPtrArray *head; /* TopLine; the last is the heading of the columns */
    GPtrArray *rows; /* TopLine, one for each VM */
} TopFrame;

/* Rates are over the time between the samples. before->status may be NULL. */
TopFrame top_frame_new(const TopSample *before, const TopSample *now, TopOrder order,
                       unsigned columns);
void top_frame_clear(TopFrame *frame);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(TopFrame, top_frame_clear)

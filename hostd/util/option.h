/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * A folder with settings declares a struct for them and a table that describes it. The config
 * reader fills the struct from the table, so each key is written down once.
 */
#pragma once

#include <glib.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

typedef enum {
    OPTION_BOOL,     /* bool */
    OPTION_UINT,     /* unsigned */
    OPTION_DOUBLE,   /* double */
    OPTION_FRACTION, /* double from 0 to 1, written "2%" */
    OPTION_SIZE,     /* uint64_t bytes, written "4GiB", or "10%" of the host's RAM */
    OPTION_DURATION, /* uint64_t nanoseconds, written "3s", "200ms", "5min" */
    OPTION_CHOICE,   /* an enum: the position in choices */
    OPTION_STRING,   /* char *, NULL when empty */
} OptionType;

/* A table ends with an entry whose key is NULL. */
typedef struct {
    const char *section;
    const char *key;
    OptionType type;
    size_t offset;
    const char *default_text;
    double min, max; /* in the unit of the field; not checked when both are 0 */
    const char *const *choices;
} OptionSpec;

/* Fills the struct at options with the table's defaults. */
void options_init(const OptionSpec *table, void *options);
/* Parses text into the field that spec describes. A bad value leaves the field as it was. */
bool option_set(const OptionSpec *spec, void *options, const char *text, GError **error);
/* Frees the strings. */
void options_clear(const OptionSpec *table, void *options);

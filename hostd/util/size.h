/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Sizes as people write and read them. */
#pragma once

#include <glib.h>
#include <stdbool.h>
#include <stdint.h>

/* A size as it was written: bytes, or a percentage of a whole that is known later. */
typedef struct {
    bool is_percent;
    double percent; /* 0 to 100 */
    uint64_t bytes;
} SizeSpec;

/* Returned by value, for use within one statement: printf("%s", size_format(n).text). */
typedef struct {
    char text[32];
} SizeText;

/*
 * Reads "512M", "1.5 GiB" (powers of 1024), "2gb" (powers of 1000) or "25%". A bare number counts
 * bytes; from 1 to just under 1 MiB it is refused, since its writer has left out the unit.
 */
bool size_spec_parse(const char *text, SizeSpec *spec, GError **error);
uint64_t size_spec_resolve(const SizeSpec *spec, uint64_t whole_bytes);
/* Exact: size_spec_parse() reads it back to the same value. */
SizeText size_spec_format(const SizeSpec *spec);

/* Parses and resolves in one step. */
bool size_parse(const char *text, uint64_t whole_bytes, uint64_t *bytes, GError **error);
/* The bytes in one of libvirt's units, in any case; 0 if there is no such unit. */
uint64_t size_unit_bytes(const char *unit);

/* Rounded, for messages: "1.5 GiB". */
SizeText size_format(uint64_t bytes);
/* Rounded to at most five characters, for tables: "1.5G". */
SizeText size_format_short(uint64_t bytes);

uint64_t size_of_host_ram(void);

/* bytes less taken_bytes, or 0 if that would be negative. */
static inline uint64_t size_less(uint64_t bytes, uint64_t taken_bytes)
{
    return bytes - MIN(bytes, taken_bytes);
}

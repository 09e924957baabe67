/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Text from outside: files that people saved, and names that VMs chose. */
#pragma once

#include <glib.h>
#include <stdbool.h>

/*
 * Returns valid UTF-8 on one line that cannot steer a terminal: control characters, invisible
 * formatting and invalid bytes are written as \xNN or \uNNNN. Applying it twice changes nothing.
 */
char *text_sanitize(const char *text);
/* Sanitized, shortened if it is long, and in quotes: for naming a bad value in a message. */
char *text_quote(const char *text);

/* The terminal columns that sanitized text takes. */
unsigned text_width(const char *text);
/* Sanitizes, then pads to exactly this many columns or replaces the middle with '~'. */
char *text_fit(const char *text, unsigned columns);

/* A copy without the white space at either end, no-break spaces included. */
char *text_trim(const char *text);
/* The word of a NULL-terminated list that text most resembles, or NULL if none is close. */
const char *text_nearest(const char *text, const char *const *words);

/* The bytes of a file or pipe. Fails quickly if there are more than the limit. */
GBytes *text_read_file(const char *path, size_t limit_bytes, GError **error);
/*
 * Converts UTF-16 or UTF-32 to UTF-8, drops a byte-order mark and turns CR and CRLF into LF. Other
 * bytes pass unchecked.
 */
char *text_decode(GBytes *bytes, GError **error);

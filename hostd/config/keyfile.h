/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The syntax of one line of the config file. GKeyFile does not serve here: it reports no line
 * numbers, takes a trailing comment for part of the value and lets a repeated key win silently.
 */
#pragma once

#include <glib.h>
#include <stdbool.h>

/* All NULL for a blank line or a comment. Sections and keys are in lower case, with dashes. */
typedef struct {
    char *section;
    char *name; /* in [section name], or NULL */
    char *key;
    char *value; /* without its quotes */
} KeyLine;

bool key_line_parse(const char *text, KeyLine *line, GError **error);
void key_line_clear(KeyLine *line);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(KeyLine, key_line_clear)

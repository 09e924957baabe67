/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Tables, paragraphs and figures for a terminal. All text that passes is sanitized. */
#pragma once

#include "cli.h"
#include "util/size.h"

/* Standard output's width; 0 if it is not a terminal and COLUMNS is not set. */
unsigned view_columns(void);

/* Prints "LABEL text", wrapped under the text's start. The label is padded to this width. */
void view_field(const char *label, unsigned width, const char *format, ...) G_GNUC_PRINTF(3, 4);
/* The same for a shell command, which stays one command if it is pasted. */
void view_command(const char *label, unsigned width, const char *command);

typedef struct Table Table;

/* A heading that starts with '>' aligns its column right. The first column shrinks to fit. */
Table *table_new(const char *const *headings);
/* Adds the next cell; rows fill one after another. */
void table_add(Table *table, const char *text);
/* Prints and frees it. */
void table_print(Table *table);

/* A member of the object, as "1.5 GiB" or "1.5G". */
SizeText view_size(JsonObject *object, const char *name);
SizeText view_size_short(JsonObject *object, const char *name);
/* "950", "12.3k", "4.1M" */
/* The guest memory that a VM's pool holds as compressed data. Zero pages take no room in it. */
uint64_t view_compressed_bytes(JsonObject *vm);
SizeText view_count(double count);
/* "12us", "1.5ms", "2.0s" */
SizeText view_duration(uint64_t ns);
/* A string member, or "-". */
const char *view_word(JsonObject *object, const char *name);

/* "Budget 4.0 GiB, used ..." from the host object of a status. */
char *view_budget(JsonObject *host);
void view_tiers(JsonObject *report);

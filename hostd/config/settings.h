/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The keys that this folder owns, and what they mean. Private to this folder. */
#pragma once

#include "config/config.h"

/* A Config with every default. */
Config *config_new(void);

/* Whether each heading of this section starts a new item, as [tier NAME] does. */
bool settings_is_list(const char *section);
/* Adds an item to that list, and returns the struct that its keys go into. */
void *settings_begin_item(Config *config, const char *section, const char *origin);
/* Checks the list's last item, and removes it if it is bad. */
bool settings_end_item(Config *config, const char *section, GError **error);

/* option_set() for config_option_table, with the checks that a table cannot express. */
bool settings_set(const OptionSpec *spec, void *options, const char *text, GError **error);

bool settings_apply_flags(Config *config, const Flags *flags, GError **error);

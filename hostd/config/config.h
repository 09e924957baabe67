/* SPDX-License-Identifier: GPL-2.0-or-later */
/* vmtierd's settings: the defaults, then the config file, then the flags. */
#pragma once

#include <sys/types.h>

#include "config/flags.h"
#include "util/frame.h"
#include "util/option.h"
#include "util/size.h"

#define CONFIG_MAX_BYTES (1 * MIB)
#define CONFIG_MAX_PRICE 1e9
#define CONFIG_NO_GROUP  ((gid_t)-1)

/* A [tier NAME] section, or a --tier flag. */
typedef struct {
    char *path;          /* absolute */
    uint64_t size_bytes; /* 0 for no limit */
    double price;        /* per GiB, in any currency; 0 if not given */
} ConfigTier;

/* A [rule NAME] section, as text. What was not given is NULL. */
typedef struct {
    char *origin; /* "FILE:LINE" */
    char *domain;
    char *flavor;
    char *partition;
    char *vm_class;
    char *min;
    char *max;
    char *shares;
    char *engine;
} ConfigRule;

/* What a VM that attaches by vm.sock may ask for. */
typedef struct {
    char *group; /* who may connect besides root and the daemon's user, or NULL */
    gid_t gid;   /* that group's, or CONFIG_NO_GROUP */
    VmClass highest_class;
    uint64_t largest_min_bytes;
    unsigned largest_shares;
    unsigned most_vms;
} ConfigSocket;

typedef struct {
    uint64_t budget_bytes; /* 0 for automatic: keep 10% of the host's RAM available */
    char *connect;         /* libvirt's URI; NULL for none */
    char *runtime_dir;     /* absolute */
    char *emulator;        /* absolute: the QEMU that --prepare gives a domain */
    unsigned most_domains; /* of libvirt's, managed at once */
    GPtrArray *tiers;      /* ConfigTier; may be empty */
    GPtrArray *rules;      /* ConfigRule, in the file's order */
    ConfigSocket socket;
    char *metrics_listen; /* "ADDRESS:PORT", or NULL for no metrics */
} Config;

/* Another folder's settings, and the struct that they go into. */
typedef struct {
    const OptionSpec *table;
    void *options;
} ConfigExtension;

/* The sections of this folder, for tests of the manual. */
extern const OptionSpec config_option_table[];

/*
 * Reads the file, which may be missing only if it is the default one, and applies the flags. It
 * initialises and fills each extension's struct; the caller clears them with options_clear() unless
 * it fails. To reload, call it again with fresh structs.
 */
Config *config_load(const Flags *flags, const ConfigExtension *extensions, size_t extension_count,
                    GError **error);
/* The same for --rescue: it warns about whatever is wrong, skips it and uses the rest. */
Config *config_load_leniently(const Flags *flags, const ConfigExtension *extensions,
                              size_t extension_count);
void config_free(Config *config);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Config, config_free)

/* Reads a budget: a size above 0, a percentage of the host's RAM, or "auto", which gives 0. */
bool config_parse_budget(const char *text, uint64_t *budget_bytes, GError **error);

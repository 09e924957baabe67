/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Reads the config file's lines into the structs that the option tables describe. */
#include "config/config.h"

#include <string.h>

#include "config/keyfile.h"
#include "config/settings.h"
#include "util/error.h"
#include "util/text.h"

#define MAX_ITEMS 1024

typedef struct {
    const OptionSpec *spec;
    void *options; /* NULL for a key of config_option_table */
} Key;

typedef struct {
    const char *path;
    bool lenient;
    Config *config;
    GArray *keys;     /* Key, of every table */
    GHashTable *seen; /* a key or a named heading -> the line that has it */
    unsigned line;

    const char *section; /* NULL before the first good heading */
    void *item;          /* the struct of the open [tier] or [rule], or NULL */
    unsigned item_line;
} Reader;

static void add_keys(GArray *keys, const OptionSpec *table, void *options)
{
    for (const OptionSpec *spec = table; spec->key; spec++) {
        Key key = {spec, options};
        g_array_append_val(keys, key);
    }
}

/* NULL stands for any section, or any key. */
static const Key *find_key(const Reader *reader, const char *section, const char *name)
{
    for (unsigned i = 0; i < reader->keys->len; i++) {
        const Key *key = &g_array_index(reader->keys, Key, i);

        if ((!section || g_str_equal(key->spec->section, section)) &&
            (!name || g_str_equal(key->spec->key, name)))
            return key;
    }
    return NULL;
}

/* The keys of a section, or for NULL the sections. */
static GStrv known_words(const Reader *reader, const char *section)
{
    GPtrArray *words = g_ptr_array_new();

    for (unsigned i = 0; i < reader->keys->len; i++) {
        const OptionSpec *spec = g_array_index(reader->keys, Key, i).spec;
        const char *word = section ? spec->key : spec->section;

        if ((!section || g_str_equal(spec->section, section)) &&
            !g_ptr_array_find_with_equal_func(words, word, g_str_equal, NULL))
            g_ptr_array_add(words, g_strdup(word));
    }
    g_ptr_array_add(words, NULL);
    return (GStrv)g_ptr_array_free(words, FALSE);
}

/* The word is a key of this section, or for NULL a section. */
static bool fail_unknown(const Reader *reader, const char *section, const char *word,
                         GError **error)
{
    g_auto(GStrv) words = known_words(reader, section);
    g_autofree char *quoted = text_quote(word);
    g_autofree char *problem = section ? g_strdup_printf("unknown key %s in [%s]", quoted, section)
                                       : g_strdup_printf("unknown section %s", quoted);
    const char *nearest = text_nearest(word, (const char *const *)words);
    g_autofree char *list = g_strjoinv(", ", words);

    if (nearest)
        return fail(error, VMTIER_ERROR_INVALID, "%s; did you mean '%s'?", problem, nearest);
    return fail(error, VMTIER_ERROR_INVALID, "%s; use one of: %s", problem, list);
}

static bool fail_misplaced(const Reader *reader, const char *name, GError **error)
{
    const Key *elsewhere = find_key(reader, NULL, name);
    g_autofree char *quoted = text_quote(name);

    if (elsewhere)
        return fail(error, VMTIER_ERROR_INVALID, "the key %s belongs under [%s]; move it there",
                    quoted, elsewhere->spec->section);
    if (reader->section)
        return fail_unknown(reader, reader->section, name, error);
    return fail(error, VMTIER_ERROR_INVALID,
                "unknown key %s outside any section; put a heading such as [daemon] above it",
                quoted);
}

/* Takes identity. */
static bool check_first(Reader *reader, char *identity, const char *what, GError **error)
{
    g_autofree char *owned = identity;
    unsigned earlier = GPOINTER_TO_UINT(g_hash_table_lookup(reader->seen, owned));

    if (earlier)
        return fail(error, VMTIER_ERROR_INVALID, "%s is on line %u already; keep one of the two",
                    what, earlier);
    g_hash_table_insert(reader->seen, g_steal_pointer(&owned), GUINT_TO_POINTER(reader->line));
    return true;
}

static bool read_setting(Reader *reader, const KeyLine *line, GError **error)
{
    const Key *key = reader->section ? find_key(reader, reader->section, line->key) : NULL;

    if (!key)
        return fail_misplaced(reader, line->key, error);
    if (!check_first(reader,
                     g_strdup_printf("%u %s %s", reader->item ? reader->item_line : 0,
                                     reader->section, line->key),
                     line->key, error))
        return false;

    void *own = reader->item ? reader->item : reader->config;
    if (key->options ? option_set(key->spec, key->options, line->value, error)
                     : settings_set(key->spec, own, line->value, error))
        return true;
    g_prefix_error(error, "%s: ", line->key);
    return false;
}

static bool read_heading(Reader *reader, const KeyLine *line, GError **error)
{
    const Key *key = find_key(reader, line->section, NULL);

    reader->section = NULL;
    if (!key)
        return fail_unknown(reader, NULL, line->section, error);

    const char *section = key->spec->section;
    if (settings_is_list(section)) {
        g_autofree char *origin = g_strdup_printf("%s:%u", reader->path, reader->line);

        if (reader->config->tiers->len + reader->config->rules->len >= MAX_ITEMS)
            return fail(error, VMTIER_ERROR_INVALID,
                        "there are over %d tiers and rules; join rules with * patterns", MAX_ITEMS);
        reader->item = settings_begin_item(reader->config, section, origin);
        reader->item_line = reader->line;
    }
    reader->section = section;
    if (line->name && !reader->item)
        return fail(error, VMTIER_ERROR_INVALID, "this section takes no name; write [%s]", section);
    return !line->name || check_first(reader, g_strdup_printf("[%s %s]", section, line->name),
                                      "this heading", error);
}

/* Takes cause, which may be NULL, and returns whether to read on. A line of 0 adds no prefix. */
static bool settle(const Reader *reader, unsigned line, GError *cause, GError **error)
{
    if (!cause)
        return true;
    if (line)
        g_prefix_error(&cause, "%s:%u: ", reader->path, line);
    if (!reader->lenient) {
        g_propagate_error(error, cause);
        return false;
    }
    g_warning("%s (skipped)", cause->message);
    g_error_free(cause);
    return true;
}

static bool close_item(Reader *reader, GError **error)
{
    GError *cause = NULL;

    if (reader->item)
        settings_end_item(reader->config, reader->section, &cause);
    reader->item = NULL;
    return settle(reader, reader->item_line, cause, error);
}

static bool read_line(Reader *reader, const char *text, GError **error)
{
    g_auto(KeyLine) line = {0};
    GError *cause = NULL;

    if (!key_line_parse(text, &line, &cause))
        return settle(reader, reader->line, cause, error);
    if (line.section && !close_item(reader, error))
        return false;
    if (line.section)
        read_heading(reader, &line, &cause);
    else if (line.key)
        read_setting(reader, &line, &cause);
    return settle(reader, reader->line, cause, error);
}

static bool read_file(Reader *reader, GError **error)
{
    GError *cause = NULL;
    g_autoptr(GBytes) bytes = text_read_file(reader->path, CONFIG_MAX_BYTES, &cause);
    g_autofree char *text = bytes ? text_decode(bytes, &cause) : NULL;

    if (bytes && !text)
        g_prefix_error(&cause, "%s: ", reader->path);
    if (!text)
        return settle(reader, 0, cause, error);

    for (char *rest = text; rest;) {
        reader->line++;
        if (!read_line(reader, strsep(&rest, "\n"), error))
            return false;
    }
    return close_item(reader, error);
}

static bool apply_flags(const Reader *reader, const Flags *flags, GError **error)
{
    GError *cause = NULL;

    settings_apply_flags(reader->config, flags, &cause);
    return settle(reader, 0, cause, error);
}

static Config *load(const Flags *flags, const ConfigExtension *extensions, size_t extension_count,
                    bool lenient, GError **error)
{
    g_autoptr(Config) config = config_new();
    g_autoptr(GArray) keys = g_array_new(FALSE, FALSE, sizeof(Key));
    g_autoptr(GHashTable) seen = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, NULL);
    Reader reader = {.path = flags->config_path ? flags->config_path : DEFAULT_CONFIG_PATH,
                     .lenient = lenient,
                     .config = config,
                     .keys = keys,
                     .seen = seen};

    add_keys(keys, config_option_table, NULL);
    for (size_t i = 0; i < extension_count; i++) {
        options_init(extensions[i].table, extensions[i].options);
        add_keys(keys, extensions[i].table, extensions[i].options);
    }

    bool no_file = !flags->config_path && access(reader.path, F_OK) < 0 && errno == ENOENT;
    if ((no_file || read_file(&reader, error)) && apply_flags(&reader, flags, error))
        return g_steal_pointer(&config);
    for (size_t i = 0; i < extension_count; i++)
        options_clear(extensions[i].table, extensions[i].options);
    return NULL;
}

Config *config_load(const Flags *flags, const ConfigExtension *extensions, size_t extension_count,
                    GError **error)
{
    return load(flags, extensions, extension_count, false, error);
}

Config *config_load_leniently(const Flags *flags, const ConfigExtension *extensions,
                              size_t extension_count)
{
    return load(flags, extensions, extension_count, true, NULL);
}

/* SPDX-License-Identifier: GPL-2.0-or-later */
#include <glib/gstdio.h>
#include <string.h>

#include "config/config.h"

typedef struct {
    unsigned level;
    char *label;
} Other;

static const OptionSpec other_table[] = {
    {"pool", "zstd-level", OPTION_UINT, offsetof(Other, level), "3", 1, 19, NULL},
    {"daemon", "label", OPTION_STRING, offsetof(Other, label), "plain", 0, 0, NULL},
    {0},
};

typedef struct {
    Flags flags;
    Other other;
    ConfigExtension extension;
    Config *config;
    GError *error;
} Fixture;

static void set_up(Fixture *f, const void *unused G_GNUC_UNUSED)
{
    close(g_file_open_tmp("vmtier-XXXXXX.conf", &f->flags.config_path, NULL));
    f->extension = (ConfigExtension){other_table, &f->other};
}

static void forget(Fixture *f)
{
    if (f->config)
        options_clear(other_table, &f->other);
    g_clear_pointer(&f->config, config_free);
    g_clear_error(&f->error);
}

static void tear_down(Fixture *f, const void *unused G_GNUC_UNUSED)
{
    forget(f);
    g_unlink(f->flags.config_path);
    flags_clear(&f->flags);
}

static void load(Fixture *f, const char *text)
{
    forget(f);
    g_unlink(f->flags.config_path); /* or GLib would sync the new file, or not truncate the old */
    g_assert_true(g_file_set_contents_full(f->flags.config_path, text, -1, 0, 0600, NULL));
    f->config = config_load(&f->flags, &f->extension, 1, &f->error);
}

static const ConfigTier *tier(const Fixture *f, unsigned index)
{
    g_assert_cmpuint(index, <, f->config->tiers->len);
    return f->config->tiers->pdata[index];
}

static void test_empty_file_gives_defaults(Fixture *f, const void *unused G_GNUC_UNUSED)
{
    load(f, "");
    g_assert_no_error(f->error);
    g_assert_cmpuint(f->config->budget_bytes, ==, 0);
    g_assert_cmpstr(f->config->connect, ==, "qemu:///system");
    g_assert_cmpstr(f->config->runtime_dir, ==, "/run/vmtier");
    g_assert_cmpuint(f->config->tiers->len, ==, 0);
    g_assert_cmpuint(f->config->socket.gid, ==, CONFIG_NO_GROUP);
    g_assert_cmpint(f->config->socket.highest_class, ==, VM_CLASS_LC);
    g_assert_null(f->config->metrics_listen);
    g_assert_cmpuint(f->other.level, ==, 3);
}

static void test_reads_clean_and_untidy_alike(Fixture *f, const void *unused G_GNUC_UNUSED)
{
    static const char *const files[] = {
        "[daemon]\nbudget=6GiB\nconnect=none\nruntime-dir=/run/a b\nlabel=x#1\n"
        "[tier fast]\npath=/mnt/fast\nsize=100GB\nprice=0.25\n[tier slow]\npath=/mnt/#2\n"
        "[socket]\ngroup=root\nhighest-class=be\n[pool]\nzstd-level=9\n[metrics]\nlisten=9900\n",

        "\ufeff; caf\xe9\r\n [ Daemon ] # host\r\n\tBUDGET = 6 gib\t# all\r\nConnect = \"None\"\r\n"
        "[TIER \"fast\"]\r\nPath = '/mnt/fast/' ; ssd\r\nsize\u00a0=\u00a0100 gb\r\nprice = .25\r\n"
        "[tier]\r\npath = /mnt/#2\r\n[socket]\r\ngroup = 0\r\nHighest Class = BE\r\n\r\n"
        "[daemon]\r\nruntime_dir = “/run/a b”\r\nlabel = \"x#1\" # y\r\n"
        "[pool]\r\nzstd_level = 09\r\n[metrics]\r\nlisten = localhost:9900",
    };

    for (size_t i = 0; i < G_N_ELEMENTS(files); i++) {
        load(f, files[i]);
        g_assert_no_error(f->error);
        g_assert_cmpuint(f->config->budget_bytes, ==, 6 * GIB);
        g_assert_null(f->config->connect);
        g_assert_cmpstr(f->config->runtime_dir, ==, "/run/a b");
        g_assert_cmpstr(tier(f, 0)->path, ==, "/mnt/fast");
        g_assert_cmpuint(tier(f, 0)->size_bytes, ==, 100000000000);
        g_assert_cmpfloat(tier(f, 0)->price, ==, 0.25);
        g_assert_cmpstr(tier(f, 1)->path, ==, "/mnt/#2");
        g_assert_cmpuint(f->config->socket.gid, ==, 0);
        g_assert_cmpint(f->config->socket.highest_class, ==, VM_CLASS_BE);
        g_assert_cmpstr(f->config->metrics_listen, ==, "127.0.0.1:9900");
        g_assert_cmpuint(f->other.level, ==, 9);
        g_assert_cmpstr(f->other.label, ==, "x#1");
    }
}

static void test_errors_name_line_and_fix(Fixture *f, const void *unused G_GNUC_UNUSED)
{
    static const char *const cases[][2] = {
        {"[daemon]\n\nbugdet = 1G", "3: unknown key 'bugdet' in [daemon]; did you mean 'budget'?"},
        {"[daemon]\ncolour = 1",
         "2: unknown key*one of: budget, connect, runtime-dir, emulator, most-domains, label"},
        {"[deamon]", "1: unknown section 'deamon'; did you mean 'daemon'?"},
        {"budget = 1G", "1: the key 'budget' belongs under [daemon]*"},
        {"[socket]\nzstd-level = 1", "2: *belongs under [pool]*"},
        {"[daemon]\nbudget: 1G", "2: *KEY = VALUE*"},
        {"[daemon\n", "1: *as in [daemon]"},
        {"[daemon main]", "1: *takes no name*"},
        {"[daemon]\r\nbudget = 4 gigs", "2: budget: '4 gigs' has an unknown unit; use *"},
        {"[daemon]\nbudget = 0", "2: budget: *or auto"},
        {"[daemon]\nbudget =", "2: budget: '' is not a size*"},
        {"[daemon]\nbudget = \"1G", "2: the closing quote is missing*"},
        {"[daemon]\nbudget=1G\n[daemon]\nBudget=2G", "4: budget is on line 2 already*"},
        {"[daemon]\nconnect = system", "2: connect: *like qemu:///system*"},
        {"[daemon]\nruntime-dir = ~/run", "2: runtime-dir: *start it with /"},
        {"[daemon]\nlabel = caf\xe9", "2: *save the file as UTF-8"},
        {"[pool]\nzstd-level = 40", "2: zstd-level: *1 to 19"},
        {"[socket]\ngroup = no-such-group", "2: group: *getent group*"},
        {"[metrics]\nlisten = example:80", "2: listen: *IP:PORT*"},
        {"#\n[tier a]\nsize = 1G\n[daemon]", "2: this tier has no path*"},
        {"[tier a]\npath = /a\nsize = 50%", "3: size: *in units*"},
        {"[tier a]\npath = /a\n[tier b]\npath = /a/", "3: '/a' is a tier already*"},
        {"[tier a]\npath = /a\n[tier a]\npath = /b", "3: this heading is on line 1 already*"},
        {"[rule r]\nclass = be", "1: this rule names no VM*"},
    };

    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
        g_autofree char *pattern = g_strdup_printf("%s:%s", f->flags.config_path, cases[i][1]);

        load(f, cases[i][0]);
        g_assert_null(f->config);
        if (!g_pattern_match_simple(pattern, f->error->message))
            g_assert_cmpstr(f->error->message, ==, pattern);
    }
}

static void test_flags_override_the_file(Fixture *f, const void *unused G_GNUC_UNUSED)
{
    g_autofree char *path = g_steal_pointer(&f->flags.config_path);
    char *words[] = {"vmtierd", "--config",  path,   "--budget=50%",  "--tier", "/b", "--tier",
                     "near",    "--connect", "none", "--runtime-dir", "/run/x/"};
    g_autofree char *near = g_canonicalize_filename("near", NULL);

    g_assert_true(flags_parse(G_N_ELEMENTS(words), words, &f->flags, NULL));
    load(f, "[daemon]\nbudget = 1G\nruntime-dir = /a\n[tier a]\npath = /a");
    g_assert_no_error(f->error);
    g_assert_cmpuint(f->config->budget_bytes, ==, size_of_host_ram() / 2);
    g_assert_cmpstr(f->config->runtime_dir, ==, "/run/x");
    g_assert_null(f->config->connect);
    g_assert_cmpuint(f->config->tiers->len, ==, 2);
    g_assert_cmpstr(tier(f, 0)->path, ==, "/b");
    g_assert_cmpstr(tier(f, 1)->path, ==, near);

    f->flags.tiers[0][0] = '\0';
    load(f, "");
    g_assert_true(g_str_has_prefix(f->error->message, "--tier: '' is not an absolute path"));
}

static void test_named_file_must_exist(Fixture *f, const void *unused G_GNUC_UNUSED)
{
    g_unlink(f->flags.config_path);
    g_assert_null(config_load(&f->flags, &f->extension, 1, &f->error));
    g_assert_nonnull(strstr(f->error->message, f->flags.config_path));
}

static void test_rescue_keeps_what_is_good(Fixture *f, const void *unused G_GNUC_UNUSED)
{
    load(f, "[daemon]\nbudget = lots\nruntime-dir = /run/x\n[tier a]\n"
            "[tier b]\nsize = big\npath = /b\n[what]\n");
    g_assert_null(f->config);
    g_test_expect_message(NULL, G_LOG_LEVEL_WARNING, "*:2: budget*");
    g_test_expect_message(NULL, G_LOG_LEVEL_WARNING, "*:4: this tier has no path*");
    g_test_expect_message(NULL, G_LOG_LEVEL_WARNING, "*:6: size*");
    g_test_expect_message(NULL, G_LOG_LEVEL_WARNING, "*:8: unknown section*");
    f->config = config_load_leniently(&f->flags, &f->extension, 1);
    g_test_assert_expected_messages();
    g_assert_cmpstr(f->config->runtime_dir, ==, "/run/x");
    g_assert_cmpuint(f->config->tiers->len, ==, 1);
    g_assert_cmpstr(tier(f, 0)->path, ==, "/b");
}

static void test_survives_random_text(Fixture *f, const void *unused G_GNUC_UNUSED)
{
    static const char *const pieces[] = {"[daemon]\n", "[tier", "[rule a]\n", "]",       "\n",
                                         "\n",         "\r",    "path=/a\n",  "domain=", "=",
                                         "budget=",    "1G",    " #",         "'",       "\"",
                                         "“",          " ",     "\xe2",       "[",       "label="};
    g_autoptr(GRand) random = g_rand_new_with_seed(1);
    unsigned accepted = 0;

    for (int round = 0; round < 2000; round++) {
        g_autoptr(GString) text = g_string_new(NULL);

        for (int n = g_rand_int_range(random, 0, 10); n; n--)
            g_string_append(text, pieces[g_rand_int_range(random, 0, G_N_ELEMENTS(pieces))]);
        load(f, text->str);
        accepted += f->config != NULL;
        g_assert_true(f->config || g_str_has_prefix(f->error->message, f->flags.config_path));
    }
    g_assert_cmpuint(accepted, >, 100);
}

#define ADD(NAME, TEST) g_test_add("/config/" NAME, Fixture, NULL, set_up, TEST, tear_down)

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    ADD("empty-file-gives-defaults", test_empty_file_gives_defaults);
    ADD("reads-clean-and-untidy-alike", test_reads_clean_and_untidy_alike);
    ADD("errors-name-line-and-fix", test_errors_name_line_and_fix);
    ADD("flags-override-the-file", test_flags_override_the_file);
    ADD("named-file-must-exist", test_named_file_must_exist);
    ADD("rescue-keeps-what-is-good", test_rescue_keeps_what_is_good);
    ADD("survives-random-text", test_survives_random_text);
    return g_test_run();
}

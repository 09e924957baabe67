/* SPDX-License-Identifier: GPL-2.0-or-later */
#include <glib/gstdio.h>
#include <unistd.h>

#include "figures.h"

static void test_reads(void)
{
    static const char *const files[][2] = {
        {"meminfo",
         "MemAvailable:   2048 kB\nSwapCached: 7 kB\nSwapTotal: 100 kB\nSwapFree: 60 kB\n"},
        {"vmstat", "zpswpin 99\npswpin 3\npswpout 5\n"},
        {"pressure/memory", "some avg10=12.34 avg60=1.00\nfull avg10=0.29 avg60=2.00\n"},
    };
    g_autofree char *dir = g_dir_make_tmp("vmtier-figures-XXXXXX", NULL);
    VmtierAgentReport report;

    g_assert_no_errno(chdir(dir));
    g_assert_no_errno(g_mkdir("pressure", 0700));
    for (size_t i = 0; i < G_N_ELEMENTS(files); i++)
        g_assert_true(g_file_set_contents(files[i][0], files[i][1], -1, NULL));
    figures_read(dir, &report);
    for (size_t i = 0; i < G_N_ELEMENTS(files); i++)
        g_unlink(files[i][0]);
    g_rmdir("pressure");
    g_rmdir(dir);

    g_assert_cmpuint(report.available_bytes, ==, 2097152);
    g_assert_cmpuint(report.swap_total_bytes, ==, 102400);
    g_assert_cmpuint(report.swap_used_bytes, ==, 40960);
    g_assert_cmpuint(report.swapped_in_bytes, ==, 3 * (uint64_t)getpagesize());
    g_assert_cmpuint(report.swapped_out_bytes, ==, 5 * (uint64_t)getpagesize());
    g_assert_cmpuint(report.flags, ==, VMTIER_AGENT_HAS_PRESSURE);
    g_assert_cmpuint(report.pressure_some, ==, 1234);
    g_assert_cmpuint(report.pressure_full, ==, 29);
}

static void test_missing(void)
{
    VmtierAgentReport report, nothing = {0};

    figures_read("/nonexistent", &report);
    g_assert_cmpmem(&report, sizeof(report), &nothing, sizeof(nothing));
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_func("/figures/come-from-proc", test_reads);
    g_test_add_func("/figures/are-0-where-the-kernel-has-none", test_missing);
    return g_test_run();
}

/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "measure.h"

#include <err.h>
#include <stdlib.h>

#include "util/clock.h"

#define FIELD(name) offsetof(Parameters, name)

static const OptionSpec parameter_specs[] = {
    {"bench", "memory", OPTION_STRING, FIELD(memory), "", 0, 0, NULL},
    {"bench", "directory", OPTION_STRING, FIELD(directory), "", 0, 0, NULL},
    {"bench", "tier", OPTION_STRING, FIELD(tier), "", 0, 0, NULL},
    {"bench", "output", OPTION_STRING, FIELD(output), "", 0, 0, NULL},
    {"bench", "force", OPTION_BOOL, FIELD(force), "false", 0, 0, NULL},
    {"bench", "resident", OPTION_FRACTION, FIELD(resident_share), "25%", 0.05, 0.95, NULL},
    {"bench", "pool", OPTION_FRACTION, FIELD(pool_share), "25%", 0.01, 1, NULL},
    {"bench", "writes", OPTION_FRACTION, FIELD(write_share), "50%", 0, 1, NULL},
    {"bench", "rate", OPTION_UINT, FIELD(swap_ins_per_second), "2000", 1, 1e6, NULL},
    {"bench", "warm-up", OPTION_UINT, FIELD(warm_up), "4", 1, 1000, NULL},
    {"bench", "skew", OPTION_DOUBLE, FIELD(skew), "0.99", 0, 2, NULL},
    {0},
};

static bool set(const OptionSpec *spec, void *options, const char *argument)
{
    g_autoptr(GError) error = NULL;

    for (; spec->key; spec++) {
        size_t length = strlen(spec->key);

        if (strncmp(argument, spec->key, length) != 0 || argument[length] != '=')
            continue;
        if (!option_set(spec, options, argument + length + 1, &error))
            errx(2, "%s: %s", argument, error->message);
        return true;
    }
    return false;
}

uint64_t evict(Bench *bench, const FrameIndex *frames, size_t count, StoreTarget target)
{
    StoreTicket tickets[MOVE_PAGES];
    g_autofree char *pages = pages_new(MOVE_PAGES);
    uint64_t spent_ns = 0;

    for (size_t first = 0; first < count; first += MOVE_PAGES) {
        size_t length = MIN(count - first, MOVE_PAGES);

        for (size_t i = 0; i < length; i++)
            memcpy(pages + frames_to_bytes(i), page_at(bench, frames[first + i]),
                   frame_size_bytes());
        uint64_t start_ns = clock_read_ns(CLOCK_PROCESS_CPUTIME_ID);
        store_stage(bench->store, bench->context, frames + first, pages, length, target,
                    bench->parameters.force ? STORE_STAGE_FORCE : 0, tickets);
        for (size_t i = 0; i < length; i++) {
            if (tickets[i].status < 0)
                errx(1, "cannot evict: %s", g_strerror(-tickets[i].status));
            if (tickets[i].status == STORE_STAGED)
                store_commit(bench->store, frames[first + i], &tickets[i]);
        }
        spent_ns += clock_read_ns(CLOCK_PROCESS_CPUTIME_ID) - start_ns;
    }
    return spent_ns;
}

void verify(Bench *bench, FrameIndex frame)
{
    char *page = bench->context->pages;

    if (store_fetch(bench->store, bench->context, frame, page) != 0 ||
        memcmp(page, page_at(bench, frame), frame_size_bytes()) != 0)
        errx(1, "frame %u has changed", frame);
}

void settle(Bench *bench)
{
    for (uint64_t round = 0; round < 2; round++) {
        uint64_t now_ns = clock_now_ns() + round * bench->store->options.recompress_after_ns;

        while (store_maintain(bench->store, bench->context, now_ns))
            continue;
    }
}

static void open_bench(Bench *bench, const StoreOptions *options)
{
    const Parameters *parameters = &bench->parameters;
    g_autoptr(GError) error = NULL;
    size_t size_bytes;

    if (!parameters->memory || !parameters->directory)
        errx(2, "give memory=FILE and directory=DIR");
    bench->tiers = tiers_new(options);
    bench->context = store_context_new(STORE_CONTEXT_WORKER);
    if (!g_file_get_contents(parameters->memory, &bench->pages, &size_bytes, &error) ||
        (parameters->tier && !tiers_add(bench->tiers, parameters->tier, 0, 0, &error)))
        errx(1, "%s", error->message);
    bench->frame_count = size_bytes / frame_size_bytes();
    bench->store = store_create(parameters->directory, "bench", bench->tiers, options, &error);
    if (!bench->store || !store_grow(bench->store, bench->frame_count, &error))
        errx(1, "%s", error->message);
}

int main(int argc, char **argv)
{
    static const struct {
        const char *name;
        void (*run)(Bench *bench);
    } commands[] = {
        {"density", measure_density}, {"estimate", measure_estimate}, {"churn", measure_churn}};
    StoreOptions options;
    Bench bench = {0};

    options_init(store_option_specs, &options);
    options_init(parameter_specs, &bench.parameters);
    for (int i = 2; i < argc; i++) {
        if (!set(store_option_specs, &options, argv[i]) &&
            !set(parameter_specs, &bench.parameters, argv[i]))
            errx(2, "unknown setting: %s", argv[i]);
    }
    for (size_t i = 0; argc > 1 && i < G_N_ELEMENTS(commands); i++) {
        if (!g_str_equal(argv[1], commands[i].name))
            continue;
        open_bench(&bench, &options);
        commands[i].run(&bench);
        store_destroy(bench.store);
        return 0;
    }
    errx(2, "usage: measure density|estimate|churn KEY=VALUE...");
}

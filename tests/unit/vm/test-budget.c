/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The budget loop, over VMs on fake drivers and a host whose memory the test sets. */
#include "host/budget.h"

#include <ftw.h>
#include <stdio.h>

#include "rig.h"
#include "util/brake.h"
#include "util/clock.h"

#define HOST_BYTES (1000 * MIB)

typedef struct {
    Rig rig;
    Budget *budget;
    BudgetSettings settings;
    uint64_t others_bytes; /* the host's RAM that is neither the VMs' nor available */
} Fixture;

static const Fixture *current;

static HostMemory read_memory(void)
{
    uint64_t used_bytes = current->others_bytes;

    for (unsigned i = 0; i < current->rig.vms->len; i++) {
        const FakeEngine *fake = rig_engine(current->rig.vms->pdata[i]);

        used_bytes += fake ? fake_engine_resident_bytes(fake) + fake->pool_bytes : 0;
    }
    return (HostMemory){HOST_BYTES, size_less(HOST_BYTES, used_bytes), 0};
}

static const HostProbe probe = {read_memory, "/nonexistent"};

static void set_up(Fixture *f, const void *unused)
{
    current = f;
    rig_set_up(&f->rig, unused);
    options_init(arbiter_option_table, &f->settings.arbiter);
    f->settings.pool_limit_bytes = 100 * MIB;
    f->budget = budget_new(&f->rig.context, f->rig.vms, &probe);
    budget_configure(f->budget, &f->settings);
}

static void tear_down(Fixture *f, const void *unused)
{
    budget_free(f->budget);
    rig_tear_down(&f->rig, unused);
}

static void configure(Fixture *f, uint64_t budget_bytes)
{
    f->settings.budget_bytes = budget_bytes;
    budget_configure(f->budget, &f->settings);
}

static BudgetInfo info_of(const Fixture *f)
{
    BudgetInfo info;

    budget_describe(f->budget, &info);
    return info;
}

static uint64_t resident_bytes(const Vm *vm)
{
    return fake_engine_resident_bytes(rig_engine(vm));
}

static void set_bounds(Vm *vm, const char *min, const char *max)
{
    VmTag tag = *vm_tag(vm);

    g_assert_true(vm_tag_update(&tag, &(VmTagText){.min = min, .max = max}, NULL));
    vm_set_tag(vm, &tag);
}

static void test_rests_with_room(Fixture *f, G_GNUC_UNUSED const void *unused)
{
    Vm *lc = rig_add_managed(&f->rig, "lc", VM_CLASS_LC);
    Vm *be = rig_add_managed(&f->rig, "be", VM_CLASS_BE);

    rig_engine(lc)->pool_bytes = 25 * MIB;
    configure(f, 2 * RIG_VM_BYTES + 125 * MIB);
    g_assert_false(budget_look(f->budget, clock_now_ns()));
    g_assert_cmpuint(info_of(f).used_bytes, ==, 2 * RIG_VM_BYTES + 25 * MIB);
    g_assert_cmpuint(info_of(f).pool_bytes, ==, 25 * MIB);
    g_assert_null(info_of(f).unmet);

    /* Half of the room, in equal parts. */
    g_assert_cmpuint(frames_to_bytes((uint64_t)rig_engine(be)->grant.frames), ==, 25 * MIB);
    g_assert_cmpint(rig_engine(be)->grant.slack_frames, ==, 0);
    g_assert_cmpint(rig_engine(lc)->grant.slack_frames, >, 0);
    g_assert_cmpfloat(rig_engine(lc)->grant.pool_fill, ==, 0.25);
}

static void test_be_gives_first(Fixture *f, G_GNUC_UNUSED const void *unused)
{
    Vm *lc = rig_add_managed(&f->rig, "lc", VM_CLASS_LC);
    Vm *be = rig_add_managed(&f->rig, "be", VM_CLASS_BE);

    configure(f, 100 * MIB);
    WAIT_FOR(info_of(f).used_bytes <= 100 * MIB);
    g_assert_cmpuint(resident_bytes(lc), ==, RIG_VM_BYTES);
    g_assert_cmpuint(resident_bytes(be), >=, 30 * MIB);
    g_assert_cmpint(rig_engine(be)->target, ==, EVICT_TO_DISK);
}

static void test_be_waits_over_budget(Fixture *f, G_GNUC_UNUSED const void *unused)
{
    FakeEngine *be = rig_engine(rig_add_managed(&f->rig, "be", VM_CLASS_BE));
    uint64_t now_ns = clock_now_ns() + NS_PER_SECOND;

    be->hung = be->pool_is_hung = true;
    configure(f, 32 * MIB);
    /* After a cut it may grow a little, up to the ceiling. */
    budget_look(f->budget, now_ns - NS_PER_SECOND / 2);
    g_assert_cmpuint(frames_to_bytes((uint64_t)be->grant.frames), <=, RIG_VM_BYTES / 64);
    be->pool_bytes = RIG_VM_BYTES / 32;
    g_assert_true(budget_look(f->budget, now_ns));
    g_assert_cmpint(be->grant.slack_frames, ==, 0);
    g_assert_cmpint(be->grant.frames, ==, 1);
    budget_look(f->budget, now_ns + NS_PER_MS);
    g_assert_cmpint(be->grant.frames, ==, 0);
    budget_look(f->budget, now_ns + 10 * NS_PER_MS);
    g_assert_cmpint(be->grant.frames, ==, 1);
    be->hung = be->pool_is_hung = false;
}

static void test_others_stand_in(Fixture *f, G_GNUC_UNUSED const void *unused)
{
    Vm *other = rig_add_managed(&f->rig, "other", VM_CLASS_BE);
    Vm *pinned = rig_add_managed(&f->rig, "pinned", VM_CLASS_BE);

    rig_engine(pinned)->pinned = true;
    configure(f, 100 * MIB);
    WAIT_FOR(info_of(f).used_bytes <= 100 * MIB);
    g_assert_cmpuint(resident_bytes(other), <=, 100 * MIB - RIG_VM_BYTES);
}

static void test_max(Fixture *f, G_GNUC_UNUSED const void *unused)
{
    Vm *capped = rig_add_managed(&f->rig, "capped", VM_CLASS_LC);
    Vm *other = rig_add_managed(&f->rig, "other", VM_CLASS_BE);

    set_bounds(capped, NULL, "20MiB");
    WAIT_FOR(resident_bytes(capped) <= 20 * MIB);
    g_assert_cmpuint(resident_bytes(other), ==, RIG_VM_BYTES);
}

static void test_minimums_are_reported(Fixture *f, G_GNUC_UNUSED const void *unused)
{
    Vm *vm = rig_add_managed(&f->rig, "vm", VM_CLASS_BE);
    uint64_t now_ns = clock_now_ns();

    set_bounds(vm, "100%", NULL);
    configure(f, 32 * MIB);
    g_test_expect_message(NULL, G_LOG_LEVEL_WARNING, "the budget cannot be met, by 32.0 MiB*");
    budget_look(f->budget, now_ns);
    budget_look(f->budget, now_ns);
    g_test_assert_expected_messages();
    g_assert_cmpstr(info_of(f).unmet, ==, shortfall_text(SHORTFALL_MINIMUMS));
    /* Waiting would not help, so it is not made to. */
    g_assert_cmpint(rig_engine(vm)->grant.frames, >, 1);

    configure(f, 200 * MIB);
    budget_look(f->budget, now_ns + 10 * NS_PER_MS);
    g_assert_nonnull(info_of(f).unmet);
    budget_look(f->budget, now_ns + 2 * NS_PER_SECOND);
    g_assert_null(info_of(f).unmet);
    g_assert_cmpuint(resident_bytes(vm), ==, RIG_VM_BYTES);
}

static void test_immovable_vm_counts(Fixture *f, G_GNUC_UNUSED const void *unused)
{
    Vm *be = rig_add_managed(&f->rig, "be", VM_CLASS_BE);

    f->rig.first_refuses = f->rig.second_refuses = "its RAM is locked";
    f->rig.immovable = true;
    vm_advance(rig_add(&f->rig, "locked", VM_CLASS_LC));
    g_assert_cmpuint(info_of(f).used_bytes, ==, 2 * RIG_VM_BYTES);
    configure(f, 100 * MIB);
    WAIT_FOR(resident_bytes(be) <= 100 * MIB - RIG_VM_BYTES);
}

static void test_automatic(Fixture *f, G_GNUC_UNUSED const void *unused)
{
    rig_add_managed(&f->rig, "be", VM_CLASS_BE);
    f->others_bytes = 300 * MIB;
    budget_look(f->budget, clock_now_ns() + NS_PER_SECOND);
    g_assert_true(info_of(f).budget_is_automatic);
    g_assert_cmpuint(info_of(f).budget_bytes, ==, 600 * MIB);
}

static void test_last_reserve(Fixture *f, G_GNUC_UNUSED const void *unused)
{
    Vm *be = rig_add_managed(&f->rig, "be", VM_CLASS_BE);

    configure(f, HOST_BYTES);
    f->others_bytes = 930 * MIB;
    g_test_expect_message(NULL, G_LOG_LEVEL_WARNING, "the host can back only *");
    WAIT_FOR(read_memory().available_bytes >= 30 * MIB);
    g_test_assert_expected_messages();
    g_assert_cmpuint(resident_bytes(be), >=, 30 * MIB);
}

static void test_lc_waits_at_last_reserve(Fixture *f, G_GNUC_UNUSED const void *unused)
{
    FakeEngine *lc = rig_engine(rig_add_managed(&f->rig, "lc", VM_CLASS_LC));
    uint64_t now_ns = clock_now_ns() + NS_PER_SECOND;

    lc->hung = true;
    configure(f, 32 * MIB);
    f->others_bytes = HOST_BYTES - RIG_VM_BYTES - 130 * MIB;
    budget_look(f->budget, now_ns);
    g_assert_cmpuint(frames_to_bytes((uint64_t)(lc->grant.frames + lc->grant.slack_frames)), ==,
                     50 * MIB);
    f->others_bytes += 120 * MIB;
    g_test_expect_message(NULL, G_LOG_LEVEL_WARNING, "the host can back only *");
    configure(f, 60 * MIB);
    budget_look(f->budget, now_ns + 200 * NS_PER_MS);
    g_test_assert_expected_messages();
    g_assert_cmpint(lc->grant.frames + lc->grant.slack_frames, ==, 0);
    lc->hung = false;
}

static void test_choice_lasts(Fixture *f, G_GNUC_UNUSED const void *unused)
{
    configure(f, 500 * MIB);
    g_assert_true(budget_set(f->budget, 200 * MIB, NULL));
    budget_free(f->budget);
    f->budget = budget_new(&f->rig.context, f->rig.vms, &probe);
    configure(f, 500 * MIB);
    g_assert_cmpuint(info_of(f).budget_bytes, ==, 200 * MIB);
    configure(f, 400 * MIB);
    g_assert_cmpuint(info_of(f).budget_bytes, ==, 400 * MIB);
    configure(f, 500 * MIB);
    g_assert_cmpuint(info_of(f).budget_bytes, ==, 500 * MIB);
}

static void write_in(const char *root, const char *name, const char *text)
{
    g_autofree char *path = g_build_filename(root, name, NULL);
    g_autofree char *folder = g_path_get_dirname(path);

    g_assert_cmpint(g_mkdir_with_parents(folder, 0700), ==, 0);
    g_assert_true(g_file_set_contents(path, text, -1, NULL));
}

static int remove_entry(const char *path, G_GNUC_UNUSED const struct stat *status,
                        G_GNUC_UNUSED int type, G_GNUC_UNUSED struct FTW *place)
{
    return remove(path);
}

static uint64_t allowed_bytes(const FakeEngine *fake)
{
    return frames_to_bytes((uint64_t)(fake->grant.frames + fake->grant.slack_frames));
}

static void test_rested_vm_meets_a_new_limit(Fixture *f, G_GNUC_UNUSED const void *unused)
{
    g_autofree char *brake = g_strdup_printf("%" G_GUINT64_FORMAT "\n", brake_near(72 * MIB));
    g_autofree char *root = g_dir_make_tmp("vmtier-XXXXXX", NULL);
    g_autofree char *own = g_strdup_printf("proc/%d/cgroup", (int)getpid());
    FakeEngine *lc = rig_engine(rig_add_managed(&f->rig, "lc", VM_CLASS_LC));
    uint64_t now_ns = clock_now_ns();

    budget_free(f->budget);
    f->budget = budget_new(&f->rig.context, f->rig.vms, &(HostProbe){read_memory, root});
    f->settings.follow_cgroups = true;
    configure(f, 800 * MIB);
    lc->evicted_frames = 4 * MIB / frame_size_bytes();
    budget_look(f->budget, now_ns);
    g_assert_cmpuint(allowed_bytes(lc), >, 300 * MIB);

    write_in(root, own, "0::/vm\n");
    write_in(root, "sys/fs/cgroup/vm/memory.max", "209715200\n");
    /* Our own brake is no limit. */
    write_in(root, "sys/fs/cgroup/vm/memory.high", brake);
    write_in(root, "sys/fs/cgroup/vm/memory.current", "67108864\n");
    budget_look(f->budget, now_ns += 2 * NS_PER_SECOND);
    g_assert_cmpuint(allowed_bytes(lc), <=, 16 * MIB);

    /* It grows, and asks at once. It gets half of what the limit leaves beside its reserve. */
    lc->evicted_frames = 0;
    budget_look(f->budget, now_ns + NS_PER_MS);
    g_assert_cmpuint(allowed_bytes(lc), >, 16 * MIB);
    g_assert_cmpuint(allowed_bytes(lc), <=, 44 * MIB);
    g_assert_cmpint(nftw(root, remove_entry, 8, FTW_DEPTH | FTW_PHYS), ==, 0);
}

static void add(const char *path, void (*test)(Fixture *, const void *))
{
    g_test_add(path, Fixture, NULL, set_up, test, tear_down);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    add("/budget/rests-while-there-is-room", test_rests_with_room);
    add("/budget/takes-from-be-first", test_be_gives_first);
    add("/budget/holds-be-to-a-trickle-when-over", test_be_waits_over_budget);
    add("/budget/takes-from-others-if-a-vm-stalls", test_others_stand_in);
    add("/budget/holds-a-vm-to-its-max", test_max);
    add("/budget/says-once-that-minimums-exceed-it", test_minimums_are_reported);
    add("/budget/counts-a-vm-that-cannot-move", test_immovable_vm_counts);
    add("/budget/leaves-a-tenth-available-by-default", test_automatic);
    add("/budget/keeps-the-last-reserve-whatever-it-is", test_last_reserve);
    add("/budget/stops-lc-at-the-last-reserve", test_lc_waits_at_last_reserve);
    add("/budget/looks-for-new-limits-before-a-rested-vm-grows", test_rested_vm_meets_a_new_limit);
    add("/budget/keeps-the-choice-until-the-config-changes", test_choice_lasts);
    return g_test_run();
}

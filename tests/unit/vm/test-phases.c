/* SPDX-License-Identifier: GPL-2.0-or-later */
/* A VM's life, from the offer to a driver until its files are gone. */
#include "rig.h"

#include <errno.h>

#include "util/clock.h"

typedef struct {
    unsigned answers;
    uint64_t done_bytes;
    char failure[200];
} Client;

static void on_done(uint64_t done_bytes, const GError *error, void *data)
{
    Client *client = data;

    client->answers++;
    client->done_bytes = done_bytes;
    g_strlcpy(client->failure, error ? error->message : "", sizeof client->failure);
}

#define CALLBACKS(client) (&(JobCallbacks){.done = on_done, .data = (client)})

static VmInfo info_of(const Vm *vm)
{
    VmInfo info;

    vm_describe(vm, &info);
    return info;
}

static void assert_state(const Vm *vm, VmPhase phase, const char *state)
{
    g_assert_cmpint(vm->phase, ==, phase);
    g_assert_cmpstr(vm_state_name(info_of(vm).state), ==, state);
}

static Vm *add_evicted(Rig *rig)
{
    Vm *vm = rig_add_managed(rig, "vm", VM_CLASS_BE);
    Client client = {0};

    g_assert_true(vm_reclaim(vm, RECLAIM_ALL, NULL, CALLBACKS(&client), NULL));
    ADVANCE_UNTIL(rig, client.answers);
    g_assert_cmpuint(client.done_bytes, ==, RIG_VM_BYTES);
    return vm;
}

/* Each row is a phase, each column an event, and each letter the next phase. */
static void test_table(void)
{
    static const char letters[] = "iacmrsdx";
    /* take, clean, call, start, stop, drop, release, fail, done */
    static const char *const rows[VM_PHASE_COUNT] = {
        [VM_PHASE_IDLE] = "ax-------",      [VM_PHASE_ATTACHING] = "--cmsi---",
        [VM_PHASE_CALLING] = "--------a",   [VM_PHASE_MANAGED] = "----s-r--",
        [VM_PHASE_RELEASING] = "----d--m-", [VM_PHASE_STOPPING] = "--------a",
        [VM_PHASE_DETACHING] = "--------a", [VM_PHASE_CLEANING] = "--------i",
    };

    for (VmPhase from = 0; from < VM_PHASE_COUNT; from++) {
        g_assert_cmpint(vm_phase_is_busy(from), ==, strchr("csdx", letters[from]) != NULL);
        for (VmEvent event = 0; event < VM_EVENT_COUNT; event++) {
            VmPhase phase = from;
            bool allowed = vm_phase_step(&phase, event);

            g_assert_cmpint(allowed ? letters[phase] : '-', ==, rows[from][event]);
            g_assert_true(allowed || phase == from);
        }
    }
}

static void test_real_drivers_are_complete(void)
{
    g_assert_nonnull(vm_drivers[0]);
    for (const VmDriver *const *entry = vm_drivers; *entry; entry++) {
        const VmDriver *driver = *entry;
        VmTag tag = vm_tag_default(VM_CLASS_LC);

        g_assert_true(vm_tag_update(&tag, &(VmTagText){.engine = driver->name}, NULL));
        g_assert_true(driver->has_pages && driver->recover && driver->remove_files &&
                      driver->offer && driver->advance && driver->describe && driver->delays_exit &&
                      driver->abandon && driver->free);
    }
}

static void test_whole_life(Rig *rig, G_GNUC_UNUSED const void *unused)
{
    Vm *vm = rig_add(rig, "vm", VM_CLASS_LC);

    assert_state(vm, VM_PHASE_IDLE, "attaching");
    g_assert_false(vm_is_in_use(vm));
    vm_advance(vm);
    assert_state(vm, VM_PHASE_ATTACHING, "attaching");
    g_assert_true(vm_is_in_use(vm));
    vm_advance(vm);
    assert_state(vm, VM_PHASE_MANAGED, "managed");
    g_assert_cmpstr(info_of(vm).engine_reason, ==, first_driver.name);

    g_autofree char *dir = g_strdup(vm->dir);

    g_assert_true(g_file_test(dir, G_FILE_TEST_IS_DIR));
    vm->ended = true;
    vm_advance(vm);
    g_assert_cmpint(vm->phase, ==, VM_PHASE_STOPPING);
    g_assert_null(info_of(vm).engine);
    WAIT_FOR(rig->vms->len == 0);
    g_assert_false(g_file_test(dir, G_FILE_TEST_EXISTS));
}

static void test_off_is_left_alone(Rig *rig, G_GNUC_UNUSED const void *unused)
{
    Vm *vm = rig_add(rig, "vm", VM_CLASS_OFF);

    vm_advance(vm);
    assert_state(vm, VM_PHASE_IDLE, "unmanaged");
    g_assert_cmpstr(info_of(vm).reason, ==, "its class is off");
}

static void test_busy_vm_outlives_its_process(Rig *rig, G_GNUC_UNUSED const void *unused)
{
    Vm *vm = rig_add(rig, "vm", VM_CLASS_LC);

    rig->calls = true;
    vm_advance(vm);
    vm->ended = true;
    vm_advance(vm);
    g_assert_cmpuint(rig->vms->len, ==, 1);
    g_assert_cmpint(vm->phase, ==, VM_PHASE_CALLING);
    vm_end_call(vm);
    ADVANCE_UNTIL(rig, rig->vms->len == 0);
}

static void test_refusal_goes_to_next_driver(Rig *rig, G_GNUC_UNUSED const void *unused)
{
    rig->first_refuses = "not mine";

    Vm *vm = rig_add_managed(rig, "vm", VM_CLASS_LC);

    g_assert_true(vm->driver == &second_driver);
    g_assert_cmpstr(rig->why_offered, ==, "not mine");
}

static void test_last_refusal_is_retried_later(Rig *rig, G_GNUC_UNUSED const void *unused)
{
    Vm *vm = rig_add(rig, "vm", VM_CLASS_LC);
    uint64_t before_ns = clock_now_ns();

    rig->first_refuses = "not mine";
    rig->second_refuses = "nor mine";
    vm_advance(vm);
    assert_state(vm, VM_PHASE_IDLE, "unmanaged");
    g_assert_cmpstr(info_of(vm).reason, ==, "nor mine");
    g_assert_cmpuint(vm->next_try_ns, >=, before_ns + NS_PER_SECOND);

    rig->first_refuses = NULL;
    vm->next_try_ns = UINT64_MAX;
    vm_advance(vm);
    g_assert_cmpint(vm->phase, ==, VM_PHASE_IDLE);
    vm_retry_now(vm);
    ADVANCE_UNTIL(rig, vm->phase == VM_PHASE_MANAGED);
    g_assert_null(info_of(vm).reason);
}

static void test_engaged_vm_stays_with_its_driver(Rig *rig, G_GNUC_UNUSED const void *unused)
{
    Vm *vm = rig_add(rig, "vm", VM_CLASS_LC);

    vm_advance(vm);
    vm->engaged = true;
    vm_pass_on(vm, &first_driver, "cannot reach it");
    g_assert_null(rig->why_offered);
    assert_state(vm, VM_PHASE_ATTACHING, "recovering");
    g_assert_cmpstr(info_of(vm).reason, ==, "cannot reach it");
}

static void test_owner_may_refuse(Rig *rig, G_GNUC_UNUSED const void *unused)
{
    Vm *vm = rig_add(rig, "vm", VM_CLASS_LC);

    rig->host_is_full = true;
    vm_advance(vm);
    assert_state(vm, VM_PHASE_IDLE, "unmanaged");
    g_assert_cmpstr(info_of(vm).reason, ==, "the host is full");
}

static void test_release(Rig *rig, G_GNUC_UNUSED const void *unused)
{
    Vm *vm = add_evicted(rig);
    FakeEngine *fake = rig_engine(vm);
    Client client = {0};
    VmUsage usage;

    fake->hung = true;
    g_assert_true(vm_release(vm, CALLBACKS(&client), NULL));
    vm_advance(vm);
    assert_state(vm, VM_PHASE_RELEASING, "releasing");
    g_assert_false(vm_measure(vm, true, clock_now_ns(), &usage));
    g_assert_cmpint(fake->grant.frames, ==, GRANT_UNLIMITED);
    fake->hung = false;
    ADVANCE_UNTIL(rig, vm->phase != VM_PHASE_RELEASING);
    assert_state(vm, VM_PHASE_DETACHING, "releasing");
    g_assert_cmpuint(fake->evicted_frames, ==, 0);
    g_assert_cmpuint(client.answers, ==, 0);
    WAIT_FOR(client.answers);
    g_assert_cmpstr(client.failure, ==, "");
    g_assert_cmpuint(client.done_bytes, ==, RIG_VM_BYTES);
    vm_advance(vm);
    assert_state(vm, VM_PHASE_IDLE, "released");

    VmTag tag = *vm_tag(vm);

    vm_set_tag(vm, &tag);
    ADVANCE_UNTIL(rig, vm->phase == VM_PHASE_MANAGED);
}

static void test_failed_release_keeps_the_engine(Rig *rig, G_GNUC_UNUSED const void *unused)
{
    Vm *vm = add_evicted(rig);
    Client client = {0};

    rig_engine(vm)->restore_error = -EIO;
    g_assert_true(vm_release(vm, CALLBACKS(&client), NULL));
    ADVANCE_UNTIL(rig, client.answers);
    g_assert_nonnull(strstr(client.failure, "I/O errors"));
    assert_state(vm, VM_PHASE_MANAGED, "managed");
    g_assert_true(vm_is_wanted(vm));
    g_assert_cmpuint(rig_engine(vm)->evicted_frames, ==, 1);
}

static void test_end_answers_a_release(Rig *rig, G_GNUC_UNUSED const void *unused)
{
    Vm *vm = add_evicted(rig);
    Client client = {0};

    g_assert_true(vm_release(vm, CALLBACKS(&client), NULL));
    vm_advance(vm);
    vm->ended = true;
    ADVANCE_UNTIL(rig, rig->vms->len == 0);
    g_assert_cmpuint(client.answers, ==, 1);
    g_assert_cmpstr(client.failure, ==, "it has ended");
}

static void test_change_of_engine(Rig *rig, G_GNUC_UNUSED const void *unused)
{
    Vm *vm = add_evicted(rig);
    VmTag tag = *vm_tag(vm);

    tag.engine = VM_ENGINE_KERNEL;
    vm_set_tag(vm, &tag);
    ADVANCE_UNTIL(rig, vm->phase == VM_PHASE_DETACHING);
    g_assert_cmpuint(rig_engine(vm)->evicted_frames, ==, 0);
    g_assert_null(rig->why_offered);
    ADVANCE_UNTIL(rig, vm->phase == VM_PHASE_MANAGED);
    g_assert_true(vm->driver == &second_driver);
}

static void test_exit_releases_what_fits(Rig *rig, G_GNUC_UNUSED const void *unused)
{
    Vm *vm = add_evicted(rig);
    uint64_t progress = 0;

    rig->context.leaving = true;
    g_assert_true(vm_delays_exit(vm, &progress));
    ADVANCE_UNTIL(rig, vm->phase == VM_PHASE_IDLE && !vm->dir);
    g_assert_false(vm_delays_exit(vm, &progress));
    g_assert_false(vm_abandon(vm).has_pages_out);
}

static void test_exit_leaves_what_does_not_fit(Rig *rig, G_GNUC_UNUSED const void *unused)
{
    Vm *vm = add_evicted(rig);
    uint64_t progress = 0;

    rig->context.leaving = rig->ram_is_short = true;
    vm_advance(vm);
    assert_state(vm, VM_PHASE_MANAGED, "managed");
    g_assert_cmpstr(info_of(vm).reason, ==, "cannot be released: RAM is short");
    g_assert_false(vm_delays_exit(vm, &progress));
    g_assert_true(vm_abandon(vm).has_pages_out);
}

static void test_successor_recovers(Rig *rig, G_GNUC_UNUSED const void *unused)
{
    Vm *earlier = rig_add(rig, "db", VM_CLASS_LC);

    g_assert_true(vm_save(earlier, NULL));

    g_autofree char *dir = g_strdup(earlier->dir);
    g_autofree char *pages = g_build_filename(dir, "pages", NULL);

    vm_free(earlier);
    g_assert_false(vm_dir_has_pages(&rig->context, dir));
    g_assert_true(g_file_set_contents(pages, "", 0, NULL));
    g_assert_true(vm_dir_has_pages(&rig->context, dir));

    Vm *vm = rig->vms->pdata[0] = vm_load(&rig->context, dir, NULL);

    /* No limit keeps a VM from its pages. */
    rig->host_is_full = true;
    vm_recover(vm);
    assert_state(vm, VM_PHASE_ATTACHING, "recovering");
    g_assert_cmpstr(vm_name(vm), ==, "db");
    g_assert_cmpint(vm_tag(vm)->vm_class, ==, VM_CLASS_LC);
    vm_advance(vm);
    assert_state(vm, VM_PHASE_MANAGED, "managed");
}

static void test_record_outlasts_stuck_files(Rig *rig, G_GNUC_UNUSED const void *unused)
{
    Vm *vm = rig_add(rig, "vm", VM_CLASS_LC);

    g_assert_true(vm_save(vm, NULL));
    rig->files_are_stuck = true;
    g_test_expect_message(NULL, G_LOG_LEVEL_WARNING, "stuck");
    g_test_expect_message(NULL, G_LOG_LEVEL_WARNING, "stuck");
    vm_remove_files(&rig->context, vm->dir);
    g_test_assert_expected_messages();

    Vm *again = vm_load(&rig->context, vm->dir, NULL);

    g_assert_nonnull(again);
    vm_free(again);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_func("/vm/phases/allow-only-the-steps-of-the-table", test_table);
    g_test_add_func("/vm/drivers/have-every-operation", test_real_drivers_are_complete);
    RIG_TEST("/vm/phases/run-from-idle-to-gone", test_whole_life);
    RIG_TEST("/vm/phases/stay-idle-for-class-off", test_off_is_left_alone);
    RIG_TEST("/vm/phases/keep-a-busy-vm-past-its-end", test_busy_vm_outlives_its_process);
    RIG_TEST("/vm/drivers/pass-a-refused-vm-on", test_refusal_goes_to_next_driver);
    RIG_TEST("/vm/drivers/are-asked-again-later", test_last_refusal_is_retried_later);
    RIG_TEST("/vm/drivers/keep-an-engaged-vm", test_engaged_vm_stays_with_its_driver);
    RIG_TEST("/vm/drivers/get-only-admitted-vms", test_owner_may_refuse);
    RIG_TEST("/vm/drivers/change-only-after-a-release", test_change_of_engine);
    RIG_TEST("/vm/release/restores-all-before-detaching", test_release);
    RIG_TEST("/vm/release/keeps-the-engine-if-it-fails", test_failed_release_keeps_the_engine);
    RIG_TEST("/vm/release/is-answered-if-the-vm-ends", test_end_answers_a_release);
    RIG_TEST("/vm/exit/releases-what-fits", test_exit_releases_what_fits);
    RIG_TEST("/vm/exit/leaves-what-does-not-fit", test_exit_leaves_what_does_not_fit);
    RIG_TEST("/vm/record/leads-a-successor-to-the-driver", test_successor_recovers);
    RIG_TEST("/vm/record/stays-while-a-driver-has-files", test_record_outlasts_stuck_files);
    return g_test_run();
}

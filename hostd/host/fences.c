/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "host/fences.h"

#include "host/headroom.h"
#include "util/clock.h"

/* Guest RAM is followed at every look. This is for all else, which the reserves have to cover. */
#define MEASURE_NS (100 * NS_PER_MS)
/* Finding a VM's limits takes a dozen reads, and they change at an operator's pace. */
#define SEARCH_NS NS_PER_SECOND
/* A VM that does not grow cannot run into a new limit, unless a neighbour does. */
#define RESTING_SEARCH_NS (60 * NS_PER_SECOND)

/* The cgroups with a limit around one process. */
typedef struct {
    GStrv cgroups;
    uint64_t searched_ns;
    uint64_t wanted_ns;
    uint64_t resident_bytes; /* at the search */
} Enclosure;

struct Fences {
    HostProbe probe;
    NodeSet host_nodes;
    GPtrArray *list;
    GHashTable *enclosures; /* by pid */
    HostMemory memory;
    uint64_t usable_bytes;
    uint64_t measured_ns;
    GArray
        *members; /* int64_t: the pids of the look that the roles are for; negative for class off */
};

static void fence_free(void *data)
{
    Fence *fence = data;

    g_free(fence->name);
    g_free(fence->roles);
    g_free(fence);
}

static void enclosure_free(void *data)
{
    g_strfreev(((Enclosure *)data)->cgroups);
    g_free(data);
}

Fences *fences_new(const HostProbe *probe)
{
    Fences *fences = g_new0(Fences, 1);

    fences->probe = *probe;
    fences->host_nodes = nodes_of_host(probe->root);
    fences->list = g_ptr_array_new_with_free_func(fence_free);
    fences->enclosures = g_hash_table_new_full(NULL, NULL, NULL, enclosure_free);
    fences->members = g_array_new(false, true, sizeof(int64_t));
    fences_follow(fences, &(Look){0}, false);
    return fences;
}

void fences_free(Fences *fences)
{
    g_ptr_array_unref(fences->list);
    g_hash_table_unref(fences->enclosures);
    g_array_unref(fences->members);
    g_free(fences);
}

/* Takes the name and the roles. */
static void add(Fences *fences, const Look *look, Fence fence, Headroom headroom)
{
    uint64_t used_bytes = fence_used_bytes(fence.roles, look->figures, look->count);

    fence.reserve_bytes = headroom.reserve_bytes;
    fence.limit_bytes = size_less(used_bytes + headroom.available_bytes, headroom.reserve_bytes);
    g_ptr_array_add(fences->list, g_memdup2(&fence, sizeof fence));
}

static void add_host(Fences *fences, const Look *look)
{
    FenceRole *roles = g_new(FenceRole, look->count);

    for (size_t i = 0; i < look->count; i++)
        roles[i] = FENCE_INSIDE_WITH_POOL;
    fences->memory = fences->probe.read_memory();
    fences->usable_bytes = look->used_bytes + fences->memory.available_bytes;
    add(fences, look, (Fence){g_strdup("the host"), "stop or migrate a VM", .roles = roles},
        (Headroom){fences->memory.available_bytes, host_memory_last_reserve(&fences->memory)});
}

static FenceRole role_at_nodes(const NodeBinding *binding, NodeSet nodes)
{
    bool is_one = (nodes & (nodes - 1)) == 0;

    if ((binding->allowed && !(binding->allowed & ~nodes)) || (is_one && binding->sole & nodes))
        return FENCE_INSIDE;
    return !binding->allowed || binding->allowed & nodes ? FENCE_NEIGHBOUR : FENCE_OUTSIDE;
}

static void add_nodes(Fences *fences, const Look *look, NodeSet nodes, GArray *done)
{
    nodes &= fences->host_nodes;
    for (unsigned i = 0; i < done->len; i++)
        if (g_array_index(done, NodeSet, i) == nodes)
            return;
    g_array_append_val(done, nodes);
    if (nodes == 0 || nodes == fences->host_nodes)
        return;

    g_autofree char *numbers = nodes_format(nodes);
    FenceRole *roles = g_new(FenceRole, look->count);

    for (size_t i = 0; i < look->count; i++)
        roles[i] = role_at_nodes(&look->usages[i].nodes, nodes);
    add(fences, look,
        (Fence){g_strconcat("NUMA node ", numbers, NULL),
                "bind the VM to more nodes, or move another away", .roles = roles},
        headroom_of_nodes(fences->probe.root, nodes));
}

static void add_all_nodes(Fences *fences, const Look *look)
{
    g_autoptr(GArray) done = g_array_new(false, false, sizeof(NodeSet));

    for (size_t i = 0; i < look->count; i++) {
        const NodeBinding *binding = &look->usages[i].nodes;

        add_nodes(fences, look, binding->allowed, done);
        for (NodeSet left = binding->sole; left; left &= left - 1)
            add_nodes(fences, look, left & -left, done);
    }
}

static bool needs_search(const Enclosure *enclosure, uint64_t resident_bytes, uint64_t now_ns)
{
    bool has_grown = resident_bytes > enclosure->resident_bytes + MIB;

    return now_ns >= enclosure->searched_ns + (has_grown ? SEARCH_NS : RESTING_SEARCH_NS);
}

static const char *const *cgroups_around(Fences *fences, pid_t pid, uint64_t resident_bytes,
                                         uint64_t now_ns)
{
    Enclosure *enclosure = g_hash_table_lookup(fences->enclosures, GINT_TO_POINTER(pid));

    if (!enclosure || needs_search(enclosure, resident_bytes, now_ns)) {
        enclosure = g_new(Enclosure, 1);
        enclosure->cgroups =
            find_limited_cgroups(fences->probe.root, pid, fences->memory.total_bytes);
        enclosure->searched_ns = now_ns;
        enclosure->resident_bytes = resident_bytes;
        g_hash_table_insert(fences->enclosures, GINT_TO_POINTER(pid), enclosure);
    }
    enclosure->wanted_ns = now_ns;
    return (const char *const *)enclosure->cgroups;
}

static const char *const *cgroups_of_vm(Fences *fences, const Look *look, size_t i)
{
    return cgroups_around(fences, vm_pid(look->vms[i]), look->figures[i].resident_bytes,
                          look->now_ns);
}

static void add_cgroup(Fences *fences, const Look *look, const char *cgroup)
{
    bool holds_daemon =
        g_strv_contains(cgroups_around(fences, getpid(), look->pool_bytes, look->now_ns), cgroup);
    Headroom headroom;

    if (!headroom_of_cgroup(cgroup, &headroom))
        return;

    FenceRole *roles = g_new0(FenceRole, look->count);

    for (size_t i = 0; i < look->count; i++)
        if (g_strv_contains(cgroups_of_vm(fences, look, i), cgroup))
            roles[i] = holds_daemon || look->usages[i].pool_is_its_own ? FENCE_INSIDE_WITH_POOL
                                                                       : FENCE_INSIDE;
    add(fences, look,
        (Fence){g_strconcat("the cgroup ", cgroup, NULL), "raise its memory limit", .roles = roles},
        headroom);
}

static gboolean is_unwanted(G_GNUC_UNUSED void *pid, void *enclosure, void *now_ns)
{
    return ((Enclosure *)enclosure)->wanted_ns != *(uint64_t *)now_ns;
}

static void add_all_cgroups(Fences *fences, const Look *look)
{
    g_autoptr(GHashTable) done = g_hash_table_new(g_str_hash, g_str_equal);
    uint64_t now_ns = look->now_ns;

    for (size_t i = 0; i < look->count; i++)
        for (const char *const *cgroup = cgroups_of_vm(fences, look, i); *cgroup; cgroup++)
            if (g_hash_table_add(done, (char *)*cgroup))
                add_cgroup(fences, look, *cgroup);
    g_hash_table_foreach_remove(fences->enclosures, is_unwanted, &now_ns);
}

/* Returns whether they have changed. A VM that gets an engine is counted in another way. */
static bool note_members(Fences *fences, const Look *look)
{
    bool changed = fences->members->len != look->count || fences->list->len == 0;

    g_array_set_size(fences->members, (unsigned)look->count);
    for (size_t i = 0; i < look->count; i++) {
        int64_t member =
            (int64_t)vm_pid(look->vms[i]) * (look->figures[i].class == VM_CLASS_OFF ? -1 : 1);

        changed |= g_array_index(fences->members, int64_t, i) != member;
        g_array_index(fences->members, int64_t, i) = member;
    }
    return changed;
}

static void update_room(Fence *fence, const Look *look)
{
    uint64_t used_bytes = fence_used_bytes(fence->roles, look->figures, look->count);

    fence->now =
        (GrantFence){(int64_t)fence->limit_bytes - (int64_t)used_bytes, fence->reserve_bytes, 0, 0};
    for (size_t i = 0; i < look->count; i++) {
        if (fence->roles[i] >= FENCE_INSIDE) {
            fence->now.freed_bytes += look->usages[i].freed_bytes;
            fence->now.vm_count++;
        }
    }
}

static const Enclosure *enclosure_of(const Fences *fences, const Look *look, size_t vm)
{
    return g_hash_table_lookup(fences->enclosures, GINT_TO_POINTER(vm_pid(look->vms[vm])));
}

static bool is_search_due(const Fences *fences, const Look *look)
{
    for (size_t i = 0; i < look->count; i++) {
        const Enclosure *enclosure = enclosure_of(fences, look, i);

        if (enclosure && needs_search(enclosure, look->figures[i].resident_bytes, look->now_ns))
            return true;
    }
    return false;
}

bool fences_may_be_stale(const Fences *fences, const Look *look, size_t vm)
{
    const Enclosure *enclosure = enclosure_of(fences, look, vm);

    return enclosure && look->now_ns >= enclosure->searched_ns + SEARCH_NS;
}

void fences_follow(Fences *fences, const Look *look, bool with_cgroups)
{
    if (!with_cgroups)
        g_hash_table_remove_all(fences->enclosures);
    if (note_members(fences, look) || look->now_ns >= fences->measured_ns + MEASURE_NS ||
        is_search_due(fences, look)) {
        fences->measured_ns = look->now_ns;
        g_ptr_array_set_size(fences->list, 0);
        add_host(fences, look);
        if (fences->host_nodes)
            add_all_nodes(fences, look);
        if (with_cgroups)
            add_all_cgroups(fences, look);
    }
    for (unsigned i = 0; i < fences->list->len; i++)
        update_room(fences->list->pdata[i], look);
}

const GPtrArray *fences_list(const Fences *fences)
{
    return fences->list;
}

static bool is_tighter(const GrantFence *a, const GrantFence *b)
{
    if (a->room_bytes <= 0 || b->room_bytes <= 0)
        return a->room_bytes < b->room_bytes;
    return grant_share_of_fence(a) < grant_share_of_fence(b);
}

const Fence *fences_tightest(const Fences *fences, size_t vm)
{
    const Fence *tightest = fences->list->pdata[0];

    for (unsigned i = 1; i < fences->list->len; i++) {
        const Fence *fence = fences->list->pdata[i];

        if (fence->roles[vm] >= FENCE_INSIDE && is_tighter(&fence->now, &tightest->now))
            tightest = fence;
    }
    return tightest;
}

const HostMemory *fences_host_memory(const Fences *fences)
{
    return &fences->memory;
}

uint64_t fences_usable_bytes(const Fences *fences)
{
    return fences->usable_bytes;
}

/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "util/nodes.h"

#include <glib.h>
#include <numa.h>
#include <numaif.h>
#include <string.h>
#include <sys/mman.h>

#include "util/frame.h"
#include "util/process.h"

/* The kernel counts one more than the bits that it reads. */
#define MASK_BITS (MAX_NODES + 1)
/* Flags such as MPOL_F_STATIC_NODES lie above the mode. */
#define MODE_MASK 0xff

NodeSet nodes_parse(const char *text)
{
    NodeSet nodes = 0;

    while (g_ascii_isdigit(*text)) {
        char *end;
        uint64_t first = g_ascii_strtoull(text, &end, 10);
        uint64_t last = *end == '-' ? g_ascii_strtoull(end + 1, &end, 10) : first;

        for (; first <= last && first < MAX_NODES; first++)
            nodes |= (NodeSet)1 << first;
        text = *end == ',' ? end + 1 : "";
    }
    return nodes;
}

char *nodes_format(NodeSet nodes)
{
    GString *text = g_string_new(NULL);

    for (int node = 0; node < MAX_NODES; node++)
        if (nodes >> node & 1)
            g_string_append_printf(text, "%s%d", text->len ? "," : "", node);
    return g_string_free(text, false);
}

NodeSet nodes_of_host(const char *root)
{
    g_autofree char *path = g_strconcat(root, "/sys/devices/system/node/has_memory", NULL);
    char text[256];

    read_small_file(path, text, sizeof text);

    NodeSet nodes = nodes_parse(text);

    return nodes & (nodes - 1) ? nodes : 0;
}

int node_of_cpu(int cpu)
{
    int node = cpu < 0 ? NODE_UNKNOWN : numa_node_of_cpu(cpu);

    return node >= 0 && node < MAX_NODES ? node : NODE_UNKNOWN;
}

NodePolicy node_policy_of_process(pid_t pid)
{
    static const struct {
        const char *name;
        int mode;
    } modes[] = {
        {" bind", MPOL_BIND}, {" prefer", MPOL_PREFERRED}, {" interleave", MPOL_INTERLEAVE}};
    char path[64];
    /* Less than a line, since each line walks a mapping. The first is the program's own code. */
    char text[56];

    g_snprintf(path, sizeof path, "/proc/%d/numa_maps", (int)pid);
    read_small_file(path, text, sizeof text);

    const char *policy = strchr(text, ' ');
    const char *nodes = strchr(text, ':');

    for (size_t i = 0; policy && nodes && i < G_N_ELEMENTS(modes); i++)
        if (g_str_has_prefix(policy, modes[i].name))
            return (NodePolicy){modes[i].mode, nodes_parse(nodes + 1)};
    return (NodePolicy){0};
}

NodePolicy node_policy_of_file(int fd)
{
    /* Nothing can touch this mapping, so it fills no hole. */
    void *address = mmap(NULL, frame_size_bytes(), PROT_NONE, MAP_SHARED, fd, 0);
    NodePolicy policy = {0};

    if (address == MAP_FAILED)
        return policy;
    if (get_mempolicy(&policy.mode, &policy.nodes, MASK_BITS, address, MPOL_F_ADDR) < 0)
        policy = (NodePolicy){0};
    munmap(address, frame_size_bytes());
    policy.mode &= MODE_MASK;
    return policy;
}

NodeSet node_policy_nodes(NodePolicy policy, NodeSet allowed)
{
    return policy.mode == MPOL_BIND && (policy.nodes & allowed) ? policy.nodes & allowed : allowed;
}

NodePolicy node_policy_on_behalf(NodePolicy own, NodeSet allowed, int node)
{
    NodeSet usable = allowed ? allowed : UINT64_MAX;

    if (own.mode != MPOL_DEFAULT && (own.nodes & usable))
        return (NodePolicy){own.mode, own.nodes & usable};
    if (allowed)
        return (NodePolicy){MPOL_BIND, allowed};
    return node == NODE_UNKNOWN ? (NodePolicy){0}
                                : (NodePolicy){MPOL_PREFERRED, (NodeSet)1 << node};
}

bool node_policy_enter(NodePolicy policy)
{
    return policy.mode != MPOL_DEFAULT && set_mempolicy(policy.mode, &policy.nodes, MASK_BITS) == 0;
}

void node_policy_leave(const bool *entered)
{
    if (*entered)
        set_mempolicy(MPOL_DEFAULT, NULL, 0);
}

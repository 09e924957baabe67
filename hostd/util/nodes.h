/* SPDX-License-Identifier: GPL-2.0-or-later */
/* NUMA nodes, and where a process wants its memory. Nodes beyond 63 are not told apart. */
#pragma once

#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>

/* Bit n stands for node n. */
typedef uint64_t NodeSet;

#define NODE_UNKNOWN (-1)
#define MAX_NODES    64

/* The nodes that a VM's RAM cannot leave. All zero for a VM that may use any. */
typedef struct {
    NodeSet allowed; /* for all of its RAM together */
    NodeSet sole;    /* each of these is the only node for some part of it */
} NodeBinding;

/* As set_mempolicy(2) takes it. All zero is the default, the node of the allocating CPU. */
typedef struct {
    int mode;
    NodeSet nodes;
} NodePolicy;

/* The nodes that have memory; 0 if there is only one, and so nothing to choose. root is "". */
NodeSet nodes_of_host(const char *root);
/* One thread at a time. */
int node_of_cpu(int cpu);
/* Reads a list such as "0-1,3", up to the first other character. */
NodeSet nodes_parse(const char *text);
/* "0,1,3", to be freed. */
char *nodes_format(NodeSet nodes);

/* What numactl gave the process, if anything. May wait for its address space. */
NodePolicy node_policy_of_process(pid_t pid);
/* What mbind(2) gave the start of a shared memory file. */
NodePolicy node_policy_of_file(int fd);
/* The nodes that a policy leaves of those that a cpuset allows. */
NodeSet node_policy_nodes(NodePolicy policy, NodeSet allowed);
/*
 * The policy under which any thread allocates a page where the kernel would for a thread of the
 * process that runs on this node. allowed is the process's cpuset, or 0 if it has all nodes.
 */
NodePolicy node_policy_on_behalf(NodePolicy own, NodeSet allowed, int node);

/* Gives the calling thread the policy until the end of the enclosing block. */
#define NODE_POLICY_SCOPE(policy)                                                                  \
    __attribute__((cleanup(node_policy_leave), unused)) bool has_node_policy =                     \
        node_policy_enter(policy)
bool node_policy_enter(NodePolicy policy);
void node_policy_leave(const bool *entered);

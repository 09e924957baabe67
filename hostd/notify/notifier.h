/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Tells the agent in one guest which of its frames are evicted. The notifier remembers what the
 * guest was last told, one bit per frame, and sends the difference whenever the channel has room.
 * Nothing is queued per event and nothing waits for the agent.
 *
 * It lives on the thread-default main context of the thread that made it. All calls and callbacks
 * are on that thread unless they say otherwise.
 */
#pragma once

#include <glib.h>
#include <stdbool.h>

#include "util/frame.h"

typedef struct Notifier Notifier;

/* notifier_expect() takes this many frames, and leaves any more to notifier_poke(). */
#define NOTIFIER_MAX_EXPECTED 512U

/* Where the guest sees some frames. */
typedef struct {
    FrameRange frames;
    uint64_t guest_address;
} NotifierMapping;

/* None of these may block. They are called only while an agent is connected. */
typedef struct {
    /* A number that differs whenever map() would give something else. */
    uint64_t (*map_generation)(void *data);
    /* Appends the VM's NotifierMappings, in any order. */
    void (*map)(void *data, GArray *mappings);
    /* A number that differs after a frame was evicted, restored or discarded. */
    uint64_t (*changes)(void *data);
    /* Fills one bit per frame. The range is within the map, rounded out to FRAME_ALIGNMENT. */
    void (*read_evicted)(void *data, FrameRange range, uint64_t *bits);
} NotifierSource;

typedef enum {
    AGENT_NO_CHANNEL, /* the channel's socket cannot be reached */
    AGENT_ABSENT,     /* no agent speaks on the channel */
    AGENT_NO_MODULE,  /* the agent reports, but cannot hide pages */
    AGENT_ACTIVE,
} AgentState;

/* What the guest says of itself: for display only. All but the state are 0 without an agent. */
typedef struct {
    AgentState state;
    bool kernel_is_unfit;  /* for the agent's module */
    uint64_t hidden_bytes; /* evicted memory that the guest keeps out of its own swap */
    uint64_t available_bytes;
    uint64_t swap_total_bytes;
    uint64_t swap_used_bytes;
    uint64_t swapped_in_bytes; /* from and to the guest's own swap, since it booted */
    uint64_t swapped_out_bytes;
    bool has_pressure;    /* whether the guest's kernel gives the next two */
    double pressure_some; /* the share of the last 10 s, 0 to 1, that a task waited for memory */
    double pressure_full; /* the same for all tasks at once */
} AgentReport;

/*
 * socket_path is where QEMU listens for the host's end of the channel. It need not exist yet: the
 * notifier keeps trying. source and data must outlive the notifier.
 */
Notifier *notifier_new(const char *socket_path, const NotifierSource *source, void *data);
/* The guest stops hiding pages. No other thread may still be calling. */
void notifier_free(Notifier *notifier);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Notifier, notifier_free)

/*
 * Any thread, just before it evicts these frames (ascending). The guest hears of them while they
 * are being written, so that its own reclaim does not get there first. They count as evicted until
 * the notifier_poke() that must follow, whether or not they went.
 */
void notifier_expect(Notifier *notifier, const FrameIndex *frames, size_t count);
/* Any thread: frames in this range were just evicted. */
void notifier_poke(Notifier *notifier, FrameRange range);

void notifier_report(const Notifier *notifier, AgentReport *report);
/* "no-channel", "absent", "no-module" or "active". */
const char *agent_state_name(AgentState state);

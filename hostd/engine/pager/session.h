/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * One connection to a QEMU, from its greeting to its end, on a thread of its own: whatever that
 * QEMU does or fails to do holds up nothing else. Call these from the main loop, unless they say
 * otherwise.
 */
#pragma once

#include "engine/engine.h"
#include "engine/pager/shared.h"
#include "vmtier/attach.h"

typedef struct Session Session;

typedef enum {
    SESSION_GREETING,
    SESSION_OFFERED,  /* QEMU has said who it is: admit it, or stop */
    SESSION_ENGAGING, /* the reason says why QEMU holds back, if it does */
    SESSION_SERVING,  /* there is an engine */
    SESSION_ENDED,    /* the reason says why; free it */
} SessionPhase;

typedef struct {
    SessionPhase phase;
    const VmtierHello *hello; /* from OFFERED on; NULL before */
    pid_t pid;
    int uffd;       /* with hello, until the session is freed */
    Engine *engine; /* from SERVING on, until the session is freed */
    char reason[sizeof(((VmtierReason *)0)->text)]; /* raw text, which may be QEMU's */
    bool hung_up; /* it ended because QEMU closed the connection */
    /*
     * Whether QEMU may depend on the store. It does until it is known not to, so the store's
     * directory may go only when this is false or the process has ended.
     */
    bool engaged;
} SessionStatus;

/*
 * Takes the socket; NULL if there are no descriptors left. The thread writes to the eventfd changed
 * whenever the status changes.
 */
Session *session_new(PagerShared *shared, int socket, int changed);
void session_status(Session *session, SessionStatus *status);

/*
 * Lets an offered VM in. If it is engaged already, its store is recovered from dir; if not, a new
 * one replaces whatever is there.
 */
void session_admit(Session *session, const char *dir, const char *name);
/* Ends the session for good, once no frame is evicted and nothing evicts any more. */
void session_disengage(Session *session);
/* Ends the connection, leaving the store as it is. QEMU is told the reason unless it is NULL. */
void session_stop(Session *session, const char *reason);

/* Whether a session has made a store in dir, and its removal. Any thread; the removal blocks. */
bool session_has_store(const char *dir);
bool session_remove_store(const char *dir, Tiers *tiers, GError **error);

/* Stops it and waits for that. Any thread, once nothing uses the engine. Blocks. */
void session_free(Session *session);

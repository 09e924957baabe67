/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "engine/engine.h"

EngineLayout *engine_layout_new(uint64_t generation, FrameCount frame_count)
{
    EngineLayout *layout = g_atomic_rc_box_new0(EngineLayout);

    layout->generation = generation;
    layout->frame_count = frame_count;
    layout->blocks = g_array_new(false, false, sizeof(EngineBlock));
    layout->map = g_array_new(false, false, sizeof(EngineMapping));
    return layout;
}

EngineLayout *engine_layout_ref(EngineLayout *layout)
{
    return g_atomic_rc_box_acquire(layout);
}

static void layout_clear(void *data)
{
    EngineLayout *layout = data;

    g_array_unref(layout->blocks);
    g_array_unref(layout->map);
}

void engine_layout_unref(EngineLayout *layout)
{
    g_atomic_rc_box_release_full(layout, layout_clear);
}

/* SPDX-License-Identifier: MIT
 *
 * flipscope's frame-counter interface: give a frame a target vblank number (MSC), find out at which
 * vblank it was shown, and tag it with its input time, its animation time and its type.
 *
 * There is no library to link and no extension to enable. Ask vkGetDeviceProcAddr for each function;
 * it returns NULL unless the app runs under flipscope with its Vulkan layer.
 *
 * Times are nanoseconds on CLOCK_MONOTONIC. Each function returns VK_ERROR_FEATURE_NOT_PRESENT for a
 * swapchain that is not on flipscope, and may be called while other threads use the swapchain. The
 * two queries return VK_ERROR_SURFACE_LOST_KHR once the connection to flipscope is lost.
 */
#ifndef FLIPSCOPE_H
#define FLIPSCOPE_H

#include <vulkan/vulkan_core.h>

#ifdef __cplusplus
extern "C" {
#endif

enum {
    FLIPSCOPE_TARGET_NONE = 0,          /* no target, unless a Vulkan extension gives one */
    FLIPSCOPE_TARGET_MSC = 1,           /* not before vblank `target` */
    FLIPSCOPE_TARGET_AFTER_PREVIOUS = 2 /* at least `target` vblanks after the previous frame was shown */
};

typedef struct FlipscopeFrame {
    uint64_t id;            /* any value; it is returned in the result and saved in the recording */
    uint64_t inputTime;     /* when the app polled input for this frame, or 0 */
    uint64_t animationTime; /* the animation time that the frame shows, or 0 */
    uint64_t target;
    uint32_t targetKind;    /* a FLIPSCOPE_TARGET_ value */
} FlipscopeFrame;

enum {
    FLIPSCOPE_FRAME_APPLICATION = 0, /* the app rendered it */
    FLIPSCOPE_FRAME_GENERATED = 1    /* it was interpolated or extrapolated from rendered frames */
};

/* Unless the rate is variable, vblank n comes at time + (n - msc) * periodPicos / 1000. Under adaptive
 * refresh every tick counts as a vblank, and frames are at least Vulkan's refreshDuration apart. */
typedef struct FlipscopeClock {
    uint64_t msc;         /* the last known vblank, which may be long ago if the display was idle */
    uint64_t time;
    uint64_t periodPicos; /* as measured; under variable refresh, the shortest */
    uint32_t epoch;       /* changes when earlier clocks stop predicting vblanks */
    VkBool32 variable;
} FlipscopeClock;

enum {
    FLIPSCOPE_SHOWN_VSYNC = 1,         /* it did not tear */
    FLIPSCOPE_SHOWN_HW_CLOCK = 2,      /* the time comes from the display's driver */
    FLIPSCOPE_SHOWN_HW_COMPLETION = 4, /* the display signalled the flip */
    FLIPSCOPE_SHOWN_ZERO_COPY = 8      /* the display read the app's own image */
};

/* If the frame was not shown, every field but id and readyTime is 0. */
typedef struct FlipscopeFrameResult {
    uint64_t id;
    uint64_t msc;          /* the vblank at which it was shown */
    uint64_t time;         /* when its first pixel went out */
    uint64_t earliestTime; /* the first vblank that it could have made without its target */
    uint64_t margin;       /* how long before that vblank's deadline it was ready */
    uint64_t readyTime;    /* when the compositor saw that its rendering had finished, or 0 */
    VkBool32 shown;        /* VK_FALSE if it was replaced or its window was hidden */
    uint32_t flags;        /* FLIPSCOPE_SHOWN_ bits */
} FlipscopeFrameResult;

/* Describes the swapchain's next present. Its target, if it has one, overrides any extension's. */
typedef VkResult(VKAPI_PTR *PFN_vkDescribeFrameFLIPSCOPE)(VkDevice device, VkSwapchainKHR swapchain,
                                                          const FlipscopeFrame *pFrame);

/* Gives the swapchain's next present a FLIPSCOPE_FRAME_ type, which is otherwise APPLICATION. The type
 * is only recorded. The first release of flipscope lacks this function, so check it for NULL. */
typedef VkResult(VKAPI_PTR *PFN_vkSetFrameTypeFLIPSCOPE)(VkDevice device, VkSwapchainKHR swapchain,
                                                         uint32_t frameType);

/* Returns the display's clock. It can be called before the first present. */
typedef VkResult(VKAPI_PTR *PFN_vkGetClockFLIPSCOPE)(VkDevice device, VkSwapchainKHR swapchain,
                                                     FlipscopeClock *pClock);

/* Returns the result of each described present once, in order. With pResults NULL it only counts them;
 * with too short an array it returns VK_INCOMPLETE. The newest 4096 unread results are kept. */
typedef VkResult(VKAPI_PTR *PFN_vkGetFrameResultsFLIPSCOPE)(VkDevice device, VkSwapchainKHR swapchain,
                                                            uint32_t *pCount, FlipscopeFrameResult *pResults);

#ifdef __cplusplus
}
#endif

#endif

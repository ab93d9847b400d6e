/* Shows 24 frames in every 60 vblanks by giving each a target MSC, and prints the MSC that each got.
 * docs/layer.md says how to build and run it. `animate` uses the frame-counter interface; the rest is
 * the minimum needed to show a Vulkan image in a Wayland window.
 */
#define _POSIX_C_SOURCE 200809L
#define VK_USE_PLATFORM_WAYLAND_KHR
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <vulkan/vulkan.h>
#include <wayland-client.h>

#include "flipscope.h"
#include "xdg-shell.h"

enum { FRAMES = 48, SIZE = 256, MAX_IMAGES = 16 };

#define REQUIRE(condition) require((condition), #condition)
#define CHECK(call) require((call) >= VK_SUCCESS, #call)

static struct wl_display *display;
static struct wl_compositor *compositor;
static struct xdg_wm_base *shell;
static VkDevice device;
static VkQueue queue;
static VkSwapchainKHR swapchain;
static VkImage images[MAX_IMAGES];
static VkCommandBuffer commands;
static VkFence acquired;

static void require(int holds, const char *what) {
    if (!holds) {
        fprintf(stderr, "failed: %s\n", what);
        exit(1);
    }
}

static uint64_t now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (uint64_t)time.tv_sec * 1000000000 + (uint64_t)time.tv_nsec;
}

static void on_global(void *data, struct wl_registry *registry, uint32_t name, const char *interface,
                      uint32_t version) {
    (void)data, (void)version;
    if (strcmp(interface, wl_compositor_interface.name) == 0)
        compositor = wl_registry_bind(registry, name, &wl_compositor_interface, 4);
    if (strcmp(interface, xdg_wm_base_interface.name) == 0)
        shell = wl_registry_bind(registry, name, &xdg_wm_base_interface, 1);
}

static void on_global_remove(void *data, struct wl_registry *registry, uint32_t name) {
    (void)data, (void)registry, (void)name;
}

static void on_configure(void *data, struct xdg_surface *window, uint32_t serial) {
    (void)data;
    xdg_surface_ack_configure(window, serial);
}

static struct wl_surface *open_window(void) {
    static const struct wl_registry_listener globals = {on_global, on_global_remove};
    static const struct xdg_surface_listener configures = {on_configure};
    display = wl_display_connect(NULL);
    REQUIRE(display != NULL);
    wl_registry_add_listener(wl_display_get_registry(display), &globals, NULL);
    wl_display_roundtrip(display);
    REQUIRE(compositor && shell);
    struct wl_surface *surface = wl_compositor_create_surface(compositor);
    struct xdg_surface *window = xdg_wm_base_get_xdg_surface(shell, surface);
    xdg_surface_add_listener(window, &configures, NULL);
    xdg_toplevel_set_app_id(xdg_surface_get_toplevel(window), "frame_counter");
    wl_surface_commit(surface);
    wl_display_roundtrip(display);
    return surface;
}

static void start_vulkan(struct wl_surface *window) {
    const char *surface_extensions[] = {VK_KHR_SURFACE_EXTENSION_NAME, VK_KHR_WAYLAND_SURFACE_EXTENSION_NAME};
    VkInstanceCreateInfo instance_info = {.sType = VK_STRUCTURE_TYPE_INSTANCE_CREATE_INFO,
        .enabledExtensionCount = 2, .ppEnabledExtensionNames = surface_extensions};
    VkInstance instance;
    CHECK(vkCreateInstance(&instance_info, NULL, &instance));
    VkWaylandSurfaceCreateInfoKHR surface_info = {.sType = VK_STRUCTURE_TYPE_WAYLAND_SURFACE_CREATE_INFO_KHR,
        .display = display, .surface = window};
    VkSurfaceKHR surface;
    CHECK(vkCreateWaylandSurfaceKHR(instance, &surface_info, NULL, &surface));

    uint32_t count = 1;
    VkPhysicalDevice gpu;
    CHECK(vkEnumeratePhysicalDevices(instance, &count, &gpu));
    const char *swapchain_extension = VK_KHR_SWAPCHAIN_EXTENSION_NAME;
    VkDeviceQueueCreateInfo queue_info = {.sType = VK_STRUCTURE_TYPE_DEVICE_QUEUE_CREATE_INFO,
        .queueCount = 1, .pQueuePriorities = &(float){1}};
    VkDeviceCreateInfo device_info = {.sType = VK_STRUCTURE_TYPE_DEVICE_CREATE_INFO,
        .queueCreateInfoCount = 1, .pQueueCreateInfos = &queue_info,
        .enabledExtensionCount = 1, .ppEnabledExtensionNames = &swapchain_extension};
    CHECK(vkCreateDevice(gpu, &device_info, NULL, &device));
    vkGetDeviceQueue(device, 0, 0, &queue);

    VkSurfaceCapabilitiesKHR limits;
    CHECK(vkGetPhysicalDeviceSurfaceCapabilitiesKHR(gpu, surface, &limits));
    VkSwapchainCreateInfoKHR swapchain_info = {.sType = VK_STRUCTURE_TYPE_SWAPCHAIN_CREATE_INFO_KHR,
        .surface = surface, .minImageCount = limits.minImageCount + 1, .imageFormat = VK_FORMAT_B8G8R8A8_UNORM,
        .imageExtent = {SIZE, SIZE}, .imageArrayLayers = 1, .imageUsage = VK_IMAGE_USAGE_TRANSFER_DST_BIT,
        .preTransform = VK_SURFACE_TRANSFORM_IDENTITY_BIT_KHR,
        .compositeAlpha = VK_COMPOSITE_ALPHA_OPAQUE_BIT_KHR, .presentMode = VK_PRESENT_MODE_FIFO_KHR};
    CHECK(vkCreateSwapchainKHR(device, &swapchain_info, NULL, &swapchain));
    count = MAX_IMAGES;
    CHECK(vkGetSwapchainImagesKHR(device, swapchain, &count, images));

    VkCommandPoolCreateInfo pool_info = {.sType = VK_STRUCTURE_TYPE_COMMAND_POOL_CREATE_INFO,
        .flags = VK_COMMAND_POOL_CREATE_RESET_COMMAND_BUFFER_BIT};
    VkCommandBufferAllocateInfo buffer_info = {.sType = VK_STRUCTURE_TYPE_COMMAND_BUFFER_ALLOCATE_INFO,
        .commandBufferCount = 1};
    CHECK(vkCreateCommandPool(device, &pool_info, NULL, &buffer_info.commandPool));
    CHECK(vkAllocateCommandBuffers(device, &buffer_info, &commands));
    VkFenceCreateInfo fence_info = {.sType = VK_STRUCTURE_TYPE_FENCE_CREATE_INFO};
    CHECK(vkCreateFence(device, &fence_info, NULL, &acquired));
}

static uint32_t acquire(void) {
    uint32_t index;
    CHECK(vkAcquireNextImageKHR(device, swapchain, UINT64_MAX, VK_NULL_HANDLE, acquired, &index));
    CHECK(vkWaitForFences(device, 1, &acquired, VK_TRUE, UINT64_MAX));
    CHECK(vkResetFences(device, 1, &acquired));
    return index;
}

static void draw_and_present(uint32_t index, float green) {
    const VkPipelineStageFlags all = VK_PIPELINE_STAGE_ALL_COMMANDS_BIT;
    VkImageMemoryBarrier barrier = {.sType = VK_STRUCTURE_TYPE_IMAGE_MEMORY_BARRIER,
        .dstAccessMask = VK_ACCESS_TRANSFER_WRITE_BIT, .newLayout = VK_IMAGE_LAYOUT_GENERAL,
        .image = images[index], .subresourceRange = {VK_IMAGE_ASPECT_COLOR_BIT, 0, 1, 0, 1}};
    VkClearColorValue colour = {.float32 = {0, green, 0, 1}};
    VkCommandBufferBeginInfo begin = {.sType = VK_STRUCTURE_TYPE_COMMAND_BUFFER_BEGIN_INFO};
    CHECK(vkBeginCommandBuffer(commands, &begin));
    vkCmdPipelineBarrier(commands, all, all, 0, 0, NULL, 0, NULL, 1, &barrier);
    vkCmdClearColorImage(commands, images[index], VK_IMAGE_LAYOUT_GENERAL, &colour, 1, &barrier.subresourceRange);
    barrier.srcAccessMask = VK_ACCESS_TRANSFER_WRITE_BIT;
    barrier.oldLayout = VK_IMAGE_LAYOUT_GENERAL;
    barrier.newLayout = VK_IMAGE_LAYOUT_PRESENT_SRC_KHR;
    vkCmdPipelineBarrier(commands, all, all, 0, 0, NULL, 0, NULL, 1, &barrier);
    CHECK(vkEndCommandBuffer(commands));

    VkSubmitInfo submit = {.sType = VK_STRUCTURE_TYPE_SUBMIT_INFO,
        .commandBufferCount = 1, .pCommandBuffers = &commands};
    CHECK(vkQueueSubmit(queue, 1, &submit, VK_NULL_HANDLE));
    CHECK(vkQueueWaitIdle(queue));
    VkPresentInfoKHR present = {.sType = VK_STRUCTURE_TYPE_PRESENT_INFO_KHR,
        .swapchainCount = 1, .pSwapchains = &swapchain, .pImageIndices = &index};
    CHECK(vkQueuePresentKHR(queue, &present));
}

#define LOAD(name) ((PFN_##name)vkGetDeviceProcAddr(device, #name))

static int animate(void) {
    PFN_vkGetClockFLIPSCOPE get_clock = LOAD(vkGetClockFLIPSCOPE);
    PFN_vkDescribeFrameFLIPSCOPE describe = LOAD(vkDescribeFrameFLIPSCOPE);
    PFN_vkGetFrameResultsFLIPSCOPE get_results = LOAD(vkGetFrameResultsFLIPSCOPE);
    if (!get_clock) {
        fprintf(stderr, "start this with `flipscope run --`\n");
        return 1;
    }

    FlipscopeClock clock;
    CHECK(get_clock(device, swapchain, &clock));
    int64_t period = (int64_t)(clock.periodPicos / 1000);
    /* Start a few vblanks from now, so that the first frame is not already late. */
    uint64_t first_msc = clock.msc + (uint64_t)((int64_t)(now() - clock.time) / period + 4);

    for (uint64_t frame = 0, completed = 0; completed < FRAMES; frame++) {
        uint32_t index = acquire();
        uint64_t target = first_msc + frame * 60 / 24;
        FlipscopeFrame description = {
            .id = target,
            .inputTime = now(),
            .animationTime = clock.time + (target - clock.msc) * clock.periodPicos / 1000,
            .target = target,
            .targetKind = FLIPSCOPE_TARGET_MSC,
        };
        CHECK(describe(device, swapchain, &description));
        draw_and_present(index, (float)(frame % 24) / 24);

        FlipscopeFrameResult results[8];
        uint32_t count = 8;
        CHECK(get_results(device, swapchain, &count, results));
        for (uint32_t i = 0; i < count; i++, completed++)
            printf("aimed at %" PRIu64 ", got %" PRIu64 "\n", results[i].id, results[i].msc);
    }
    return 0;
}

int main(void) {
    start_vulkan(open_window());
    return animate();
}

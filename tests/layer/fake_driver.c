/* A Vulkan layer that is loaded below flipscope's and acts as a driver with timing extensions of its own.
 *
 * It prints the ids and targets that reach it, returns values that no real driver would, fails a present
 * on request, and times the real driver's present. It supports one instance and one device.
 */
#define _POSIX_C_SOURCE 200809L
#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <time.h>
#include <vulkan/vk_layer.h>

static const VkExtensionProperties EXTENSIONS[] = {
    {"VK_GOOGLE_display_timing", 1}, {"VK_KHR_present_id", 1}, {"VK_KHR_present_wait", 1}, {"VK_NV_low_latency2", 1}};
enum { EXTENSION_COUNT = 4, REFRESH_DURATION = 12345678 };

static VkInstance saved_instance;
static PFN_vkGetInstanceProcAddr next_instance_proc;
static PFN_vkGetDeviceProcAddr next_device_proc;
static PFN_vkEnumerateDeviceExtensionProperties next_extensions;
static PFN_vkGetPhysicalDeviceFeatures2 next_features;
static PFN_vkQueuePresentKHR next_present;
static uint64_t last_id, present_nanos;
static VkResult next_failure;

static void *find_struct(const void *chain, VkStructureType type) {
    const VkBaseInStructure *node = chain;
    while (node && node->sType != type)
        node = node->pNext;
    return (void *)node;
}

static uint64_t now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (uint64_t)time.tv_sec * 1000000000 + (uint64_t)time.tv_nsec;
}

static VkResult create_instance(const VkInstanceCreateInfo *info, const VkAllocationCallbacks *allocator,
                                VkInstance *instance) {
    VkLayerInstanceCreateInfo *link = find_struct(info->pNext, VK_STRUCTURE_TYPE_LOADER_INSTANCE_CREATE_INFO);
    while (link->function != VK_LAYER_LINK_INFO)
        link = find_struct(link->pNext, link->sType);
    PFN_vkGetInstanceProcAddr next = link->u.pLayerInfo->pfnNextGetInstanceProcAddr;
    next_instance_proc = next;
    link->u.pLayerInfo = link->u.pLayerInfo->pNext;
    VkResult result = ((PFN_vkCreateInstance)next(NULL, "vkCreateInstance"))(info, allocator, instance);
    saved_instance = *instance;
    next_extensions = (PFN_vkEnumerateDeviceExtensionProperties)next(*instance, "vkEnumerateDeviceExtensionProperties");
    next_features = (PFN_vkGetPhysicalDeviceFeatures2)next(*instance, "vkGetPhysicalDeviceFeatures2");
    return result;
}

static VkResult enumerate_extensions(VkPhysicalDevice gpu, const char *layer, uint32_t *count,
                                     VkExtensionProperties *list) {
    VkResult result = next_extensions(gpu, layer, count, list);
    if (list)
        memcpy(list + *count, EXTENSIONS, sizeof EXTENSIONS);
    *count += EXTENSION_COUNT;
    return result;
}

static void get_features(VkPhysicalDevice gpu, VkPhysicalDeviceFeatures2 *all) {
    next_features(gpu, all);
    VkPhysicalDevicePresentIdFeaturesKHR *id =
        find_struct(all, VK_STRUCTURE_TYPE_PHYSICAL_DEVICE_PRESENT_ID_FEATURES_KHR);
    VkPhysicalDevicePresentWaitFeaturesKHR *wait =
        find_struct(all, VK_STRUCTURE_TYPE_PHYSICAL_DEVICE_PRESENT_WAIT_FEATURES_KHR);
    if (id)
        id->presentId = VK_TRUE;
    if (wait)
        wait->presentWait = VK_TRUE;
}

static VkResult create_device(VkPhysicalDevice gpu, const VkDeviceCreateInfo *info,
                              const VkAllocationCallbacks *allocator, VkDevice *device) {
    VkLayerDeviceCreateInfo *link = find_struct(info->pNext, VK_STRUCTURE_TYPE_LOADER_DEVICE_CREATE_INFO);
    while (link->function != VK_LAYER_LINK_INFO)
        link = find_struct(link->pNext, link->sType);
    next_device_proc = link->u.pLayerInfo->pfnNextGetDeviceProcAddr;
    link->u.pLayerInfo = link->u.pLayerInfo->pNext;
    for (uint32_t i = 0; i < info->enabledExtensionCount; i++)
        printf("driver: enabled %s\n", info->ppEnabledExtensionNames[i]);
    if (find_struct(info, VK_STRUCTURE_TYPE_PHYSICAL_DEVICE_PRESENT_WAIT_FEATURES_KHR))
        printf("driver: enabled presentWait\n");
    /* The real driver would refuse the features that only this layer offers. */
    VkDeviceCreateInfo passed = *info;
    passed.pNext = link;
    VkLayerDeviceCreateInfo *last = link;
    while (find_struct(last->pNext, last->sType))
        last = find_struct(last->pNext, last->sType);
    last->pNext = NULL;
    PFN_vkCreateDevice next_create_device = (PFN_vkCreateDevice)next_instance_proc(saved_instance, "vkCreateDevice");
    VkResult result = next_create_device(gpu, &passed, allocator, device);
    next_present = (PFN_vkQueuePresentKHR)next_device_proc(*device, "vkQueuePresentKHR");
    return result;
}

static VkResult queue_present(VkQueue queue, const VkPresentInfoKHR *info) {
    uint64_t start = now();
    VkResult result = next_failure;
    next_failure = VK_SUCCESS;
    const VkPresentIdKHR *ids = find_struct(info, VK_STRUCTURE_TYPE_PRESENT_ID_KHR);
    const VkPresentTimesInfoGOOGLE *times = find_struct(info, VK_STRUCTURE_TYPE_PRESENT_TIMES_INFO_GOOGLE);
    for (uint32_t i = 0; i < info->swapchainCount; i++) {
        uint64_t id = ids ? ids->pPresentIds[i] : 0;
        uint64_t target = times ? times->pTimes[i].desiredPresentTime : 0;
        if (id || target) {
            last_id = id;
            printf("driver: id %" PRIu64 " at %" PRIu64 "\n", id, target);
        }
    }
    if (result == VK_SUCCESS)
        result = next_present(queue, info);
    present_nanos = now() - start;
    return result;
}

static VkResult get_refresh_duration(VkDevice device, VkSwapchainKHR swapchain,
                                     VkRefreshCycleDurationGOOGLE *cycle) {
    (void)device, (void)swapchain;
    cycle->refreshDuration = REFRESH_DURATION;
    return VK_SUCCESS;
}

static VkResult wait_for_present(VkDevice device, VkSwapchainKHR swapchain, uint64_t id, uint64_t timeout) {
    (void)device, (void)swapchain, (void)timeout;
    return id <= last_id ? VK_SUCCESS : VK_TIMEOUT;
}

static void set_latency_marker(VkDevice device, VkSwapchainKHR swapchain, const void *info) {
    (void)device, (void)swapchain, (void)info;
    printf("driver: marker\n");
}

static void fail_next_present(VkResult result) { next_failure = result; }

static uint64_t get_present_nanos(void) { return present_nanos; }

#define HOOK(command, function) \
    if (strcmp(name, command) == 0) \
    return (PFN_vkVoidFunction)function

static PFN_vkVoidFunction device_proc(VkDevice device, const char *name) {
    HOOK("vkGetDeviceProcAddr", device_proc);
    HOOK("vkQueuePresentKHR", queue_present);
    HOOK("vkGetRefreshCycleDurationGOOGLE", get_refresh_duration);
    HOOK("vkWaitForPresentKHR", wait_for_present);
    HOOK("vkSetLatencyMarkerNV", set_latency_marker);
    HOOK("vkFailNextPresentTEST", fail_next_present);
    HOOK("vkGetPresentTimeTEST", get_present_nanos);
    return next_device_proc(device, name);
}

static PFN_vkVoidFunction instance_proc(VkInstance instance, const char *name) {
    HOOK("vkGetInstanceProcAddr", instance_proc);
    HOOK("vkCreateInstance", create_instance);
    HOOK("vkCreateDevice", create_device);
    HOOK("vkEnumerateDeviceExtensionProperties", enumerate_extensions);
    HOOK("vkGetPhysicalDeviceFeatures2", get_features);
    return next_instance_proc(instance, name);
}

VkResult vkNegotiateLoaderLayerInterfaceVersion(VkNegotiateLayerInterface *interface) {
    setvbuf(stdout, NULL, _IOLBF, 0);
    interface->loaderLayerInterfaceVersion = 2;
    interface->pfnGetInstanceProcAddr = instance_proc;
    interface->pfnGetDeviceProcAddr = device_proc;
    return VK_SUCCESS;
}

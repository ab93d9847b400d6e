/* Lets the Wayland conformance suite, wlcs, test flipscope. Each test gets a headless session of its own.
 *
 * The module's one argument is the path of flipscope. A session has no input devices and places windows itself,
 * so the tests that need either cannot run.
 */
#define _GNU_SOURCE
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <sys/wait.h>
#include <unistd.h>
#include <wlcs/display_server.h>

typedef struct {
    WlcsDisplayServer hooks;
    const char *program;
    struct sockaddr_un address;
    pid_t pid;
} Server;

static const WlcsExtensionDescriptor EXTENSIONS[] = {
    {"wl_compositor", 6},
    {"wl_subcompositor", 1},
    {"wl_shm", 2},
    {"wl_seat", 9},
    {"wl_output", 4},
    {"wl_data_device_manager", 3},
    {"xdg_wm_base", 7},
    {"zxdg_output_manager_v1", 3},
    {"zxdg_decoration_manager_v1", 1},
    {"wp_viewporter", 1},
    {"wp_fractional_scale_manager_v1", 1},
    {"zwp_pointer_constraints_v1", 1},
    {"zwp_relative_pointer_manager_v1", 1},
};
static const WlcsIntegrationDescriptor DESCRIPTOR = {1, sizeof EXTENSIONS / sizeof *EXTENSIONS, EXTENSIONS};

static _Noreturn void fail(const char *why) {
    fprintf(stderr, "%s\n", why);
    exit(EXIT_FAILURE);
}

static void start(WlcsDisplayServer *hooks) {
    Server *server = (Server *)hooks;
    server->address.sun_family = AF_UNIX;
    snprintf(server->address.sun_path, sizeof server->address.sun_path, "wlcs-%d", getpid());
    const pid_t suite = getpid();
    server->pid = fork();
    if (server->pid == 0) {
        if (prctl(PR_SET_PDEATHSIG, SIGTERM) != 0 || getppid() != suite)
            _exit(EXIT_FAILURE);
        execl(server->program, "flipscope", "run", "--backend", "headless", "--renderer", "pixman", "--mode",
              "1280x1024@240", "--socket", server->address.sun_path, "-o", "/dev/null", NULL);
        _exit(EXIT_FAILURE);
    }
}

static void stop(WlcsDisplayServer *hooks) {
    const Server *server = (Server *)hooks;
    int status = 0;
    kill(server->pid, SIGTERM);
    if (waitpid(server->pid, &status, 0) < 0 || status != 0)
        fail("flipscope did not end cleanly");
}

/* The suite runs in the runtime folder, so the socket's name is also its path. */
static int create_client_socket(WlcsDisplayServer *hooks) {
    const Server *server = (Server *)hooks;
    int connection = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    while (connect(connection, (const struct sockaddr *)&server->address, sizeof server->address) != 0) {
        if (waitpid(server->pid, NULL, WNOHANG) != 0)
            fail("flipscope did not start");
        usleep(2000);
    }
    return connection;
}

static void position_window(WlcsDisplayServer *hooks, wl_display *client, wl_surface *surface, int x, int y) {
    (void)hooks, (void)client, (void)surface, (void)x, (void)y;
}

static WlcsPointer *create_pointer(WlcsDisplayServer *hooks) {
    (void)hooks;
    fail("this test needs a pointer");
}

static WlcsTouch *create_touch(WlcsDisplayServer *hooks) {
    (void)hooks;
    fail("this test needs a touch screen");
}

static const WlcsIntegrationDescriptor *get_descriptor(const WlcsDisplayServer *hooks) {
    (void)hooks;
    return &DESCRIPTOR;
}

static WlcsDisplayServer *create_server(int argc, const char **argv) {
    Server *server = calloc(1, sizeof *server);
    if (!server || argc != 2)
        fail("usage: wlcs MODULE FLIPSCOPE");
    server->hooks = (WlcsDisplayServer){
        .version = 2,
        .start = start,
        .stop = stop,
        .create_client_socket = create_client_socket,
        .position_window_absolute = position_window,
        .create_pointer = create_pointer,
        .create_touch = create_touch,
        .get_descriptor = get_descriptor,
    };
    server->program = argv[1];
    return &server->hooks;
}

static void destroy_server(WlcsDisplayServer *hooks) { free(hooks); }

const WlcsServerIntegration wlcs_server_integration = {1, create_server, destroy_server};

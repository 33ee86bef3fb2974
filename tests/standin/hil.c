/* A stand-in for the vendor's HIL library, with a plant that shares nothing with the mock.
 *
 * It works in the card's raw signs, with α from hanging. Its motor has inductance and a dead band,
 * its arm has more friction at rest than in motion, and it is integrated in steps of 20 µs.
 * Calls are logged to $STANDIN_LOG, and a call out of order is logged as a violation.
 */
#define _DEFAULT_SOURCE
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>
#include <wchar.h>
#ifdef _WIN32
#include <windows.h>
#endif

#define CHANNELS const uint32_t *channels, uint32_t count
#define ANY_CHANNELS(n) const uint32_t *channels##n, uint32_t count##n
#define REQUIRE(condition) if (!(condition)) return note("violation", __func__), -88
#define LOGGED() note("call", __func__); if (fails(__func__)) return -843
#define LACKING(feature, code) if (listed("STANDIN_LACKS", feature)) return code

static int card, task, is_open, has_task, directed, enabled, zeroed, overwrite, expiry_set, expired;
static int twin, left_running, steps = 50;
static volatile int sampling;
static _Atomic int inside, most_inside; /* calls that are under way */
static uint32_t depth;
static long samples, overflows, late_samples, reloads, enabled_at;
static double period = 1e-3, started, armed, timeout, reloaded, written, current, queue[512], widest, last_far;
static double arm, pendulum, arm_speed, pendulum_speed, alpha_squares, theta_squares;

#ifdef _WIN32
/* Python changes the process's environment, of which this C runtime holds only an old copy. */
static const char *variable(const char *name)
{
    static _Thread_local char value[1024];
    return GetEnvironmentVariableA(name, value, sizeof value) ? value : NULL;
}
#define getenv variable
#endif

static double setting(const char *name, double otherwise)
{
    const char *text = getenv(name);
    return text ? atof(text) : otherwise;
}

static int listed(const char *name, const char *word)
{
    return getenv(name) && strstr(getenv(name), word);
}

static int fails(const char *function) { return samples > 1 && listed("STANDIN_FAILS", function); }

static double seconds(void)
{
#ifdef _WIN32
    LARGE_INTEGER count, frequency;
    QueryPerformanceCounter(&count);
    QueryPerformanceFrequency(&frequency);
    return (double)count.QuadPart / frequency.QuadPart;
#else
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    return t.tv_sec + 1e-9 * t.tv_nsec;
#endif
}

static void pause_for(double length)
{
#ifdef _WIN32
    if (length > 0)
        Sleep((DWORD)ceil(1e3 * length));
#else
    if (length > 0)
        usleep((useconds_t)(1e6 * length));
#endif
}

static void note(const char *kind, const char *text)
{
#ifdef _WIN32
    wchar_t path[1024];
    GetEnvironmentVariableW(L"STANDIN_LOG", path, 1024);
    FILE *log = _wfopen(path, L"a");
#else
    FILE *log = fopen(getenv("STANDIN_LOG"), "a");
#endif
    fprintf(log, "%s %s %.6f\n", kind, text, seconds());
    fclose(log);
}

static void note_value(const char *name, double value)
{
    char text[40];
    snprintf(text, sizeof text, "%.9g", value);
    note(name, text);
}

/* Stays inside the library for a while, where another thread's call may overlap. */
static void linger(double length)
{
    if (++inside > most_inside)
        note_value("overlapping", most_inside = inside);
    pause_for(length);
    --inside;
}

static void simulate_period(void)
{
    const double dt = period / steps, J0 = 2.8e-4 * setting("STANDIN_ARM", 1), mgl = 0.0152;
    const double Jp = 1.25e-4 * setting("STANDIN_PENDULUM", 1), h = 1.3e-4 * setting("STANDIN_COUPLING", 1);
    const double kt = 0.037 * setting("STANDIN_MOTOR", 1), friction = setting("STANDIN_FRICTION", 3e-4);
    const double dead_band = setting("STANDIN_DEAD_BAND", 0.03);
    const double cable = setting("STANDIN_CABLE", 2e-3), obstacle_from = setting("STANDIN_OBSTACLE_FROM", 1e9);
    const double pivot = setting("STANDIN_PIVOT", 0);
    const long delay = lround(setting("STANDIN_DELAY", 1e-3) / dt);
    if ((timeout && (samples * period - reloaded) > timeout) || samples == setting("STANDIN_EXPIRE_AT", -1))
        expired = 1;
    for (long k = samples * steps; k < (samples + 1) * steps; ++k) {
        queue[k % 512] = enabled && !expired ? copysign(fmax(fabs(written) - dead_band, 0), written) : 0;
        current += dt * (queue[(k + 512 - delay) % 512] - 8.4 * current - kt * arm_speed) / 1.16e-3;
        const double s = sin(pendulum), c = cos(pendulum), mass = J0 + Jp * s * s;
        const double on_pendulum = Jp * s * c * arm_speed * arm_speed - mgl * s - 8e-6 * pendulum_speed
            - (pivot ? pivot * tanh(pendulum_speed / 0.01) : 0);
        double on_arm = kt * current - 8e-5 * arm_speed - cable * arm
            - 2 * Jp * s * c * arm_speed * pendulum_speed - h * s * pendulum_speed * pendulum_speed
            + h * c * on_pendulum / Jp;
        const double grip = friction * (1 + 0.3 * exp(-fabs(arm_speed) / 0.1));
        on_arm -= arm_speed ? copysign(grip, arm_speed) : fmax(-grip, fmin(grip, on_arm));
        double change = dt * on_arm / (mass - h * h * c * c / Jp);
        if (arm_speed * (arm_speed + change) < 0)
            change = -arm_speed;
        if (fabs(arm_speed) > 7 && samples * period > obstacle_from)
            change = -arm_speed;
        arm_speed += change;
        pendulum_speed += (dt * on_pendulum + h * c * change) / Jp;
        arm += dt * arm_speed;
        pendulum += dt * pendulum_speed;
    }
    ++samples;
    widest = fmax(widest, fabs(arm));
    if (cos(pendulum) > -0.8)
        last_far = samples * period;
    if (samples * period > 8) {
        theta_squares += arm * arm;
        alpha_squares += sin(pendulum) * sin(pendulum);
        ++late_samples;
    }
}

int hil_open(const char *type, const char *identifier, void **handle)
{
    LOGGED();
    REQUIRE(!is_open && identifier[0] == '0');
    note("board", type);
    is_open = !setting("STANDIN_OPEN_ERROR", 0);
    samples = overflows = 0;
    twin = strstr(identifier, "@tcpip") != NULL; /* only a name: nothing connects */
    expired = left_running = listed("STANDIN_STATE", "expired");
    *handle = &card;
    return (int)setting("STANDIN_OPEN_ERROR", 0);
}

int hil_close(void *handle)
{
    LOGGED();
    REQUIRE(handle == &card && is_open && !inside);
    is_open = 0;
    note_value("locked", expired);
    note_value("volts", written);
    note_value("amplifier", enabled);
    note_value("reloads_per_second", reloads / fmax(samples * period, period));
    note_value("widest_arm", widest);
    note_value("arm", arm);
    note_value("upright_for", samples * period - last_far);
    note_value("theta_rms", sqrt(theta_squares / fmax(late_samples, 1)));
    note_value("alpha_rms", sqrt(alpha_squares / fmax(late_samples, 1)));
    return 0;
}

int hil_set_card_specific_options(void *handle, const char *options, size_t size)
{
    LOGGED();
    REQUIRE(handle == &card && !enabled && size > strlen(options));
    return getenv("STANDIN_REJECTS") && strstr(options, getenv("STANDIN_REJECTS")) ? -573 : 0;
}

int hil_set_digital_directions(void *handle, ANY_CHANNELS(_in), CHANNELS)
{
    LOGGED();
    REQUIRE(handle == &card && count == 1 && channels[0] == 0);
    return directed = 1, 0;
}

int hil_write_analog(void *handle, CHANNELS, const double *volts)
{
    REQUIRE(handle == &card && is_open && count == 1 && channels[0] == 0 && fabs(volts[0]) <= 10);
    if (fails(__func__) || (expired && listed("STANDIN_STATE", "refusing")))
        return -843;
    if (expired)
        return 0;
    static int hiccups;
    if (samples >= setting("STANDIN_HICCUP_AT", 1e18) && !hiccups++)
        pause_for(0.012);
    pause_for(setting("STANDIN_WRITE_TIME", 0));
    zeroed |= volts[0] == 0;
    written = volts[0];
    return 0;
}

int hil_write_digital(void *handle, CHANNELS, const int8_t *levels)
{
    if (samples > 1)
        linger(setting("STANDIN_SLOW_SHUTDOWN", 0));
    LOGGED();
    REQUIRE(handle == &card && is_open && directed && count == 1 && channels[0] == 0);
    REQUIRE(!levels[0] || (zeroed && written == 0 && !expired && samples));
    if (expired)
        return listed("STANDIN_STATE", "refusing") ? -843 : 0;
    enabled_at = samples;
    note_value("enable", enabled = levels[0]);
    return 0;
}

int hil_write_other(void *handle, CHANNELS, const double *colour)
{
    LOGGED();
    REQUIRE(handle == &card && is_open && count == 3 && channels[0] == 11000);
    note("led", colour[0] ? "red" : "green");
    return 0;
}

int hil_task_create_reader(void *handle, uint32_t buffer, ANY_CHANNELS(_analog), CHANNELS,
                           ANY_CHANNELS(_digital), ANY_CHANNELS(_other), void **created)
{
    LOGGED();
    REQUIRE(handle == &card && !has_task && count == 2 && channels[1] == 1 && count_digital == 3);
    REQUIRE(!count_analog && !count_other);
    depth = buffer;
    *created = &task;
    return has_task = 1, 0;
}

int hil_task_set_buffer_overflow_mode(void *handle, int mode)
{
    LACKING("overwrite", -1188);
    REQUIRE(handle == &task && !sampling && mode == (twin ? 4 : 1) && depth == 1);
    return overwrite = 1, 0;
}

int hil_task_start(void *handle, int clock, double frequency, uint32_t total)
{
    LOGGED();
    REQUIRE(handle == &task && has_task && clock == 0 && total > 1000000000);
    note_value("rate", frequency);
    period = 1 / frequency;
    steps = (int)lround(period / 20e-6);
    pause_for(setting("STANDIN_START_TIME", 0));
    expired |= timeout && seconds() - armed > timeout;
    started = seconds() - samples * period;
    note_value("arm_at_start", arm);
    return sampling = 1, 0;
}

int hil_task_read(void *handle, uint32_t wanted, double *analog, int32_t *counts, int8_t *levels, double *other)
{
    REQUIRE(handle == &task && has_task && wanted == 1 && !analog && !other);
    if (samples == setting("STANDIN_BLOCK_AT", -1)) {
        ++inside;
        while (sampling)
            pause_for(1e-3);
        pause_for(setting("STANDIN_SLOW_RETURN", 0));
        --inside;
    }
    static int stalls;
    pause_for(samples >= 1500 && !stalls++ ? setting("STANDIN_STALL_TIME", 0) : setting("STANDIN_SAMPLE_TIME", 0));
    if (!sampling)
        return 0;
    long due = samples + 1;
    if (setting("STANDIN_REAL_TIME", 0)) {
        pause_for(started + due * period - seconds());
        const long newest = (long)((seconds() - started) / period);
        if (overwrite && newest > due)
            overflows += newest - due, due = newest;
        else if (newest - due >= (long)depth && !overwrite)
            return -111;
    }
    while (samples < due)
        simulate_period();
    counts[0] = 700 + (int32_t)floor(arm * 1024 / M_PI + 0.3);
    counts[1] = -90 + (int32_t)floor(pendulum * 1024 / M_PI + 0.8);
    memset(levels, 0, 3);
    levels[0] = !enabled || (samples - enabled_at) * period < 0.05; /* the amplifier is not up yet */
    return 1;
}

int hil_task_get_buffer_overflows(void *handle)
{
    LACKING("overflows", -94);
    REQUIRE(handle == &task && has_task);
    return (int)overflows;
}

int hil_task_stop(void *handle) { LOGGED(); REQUIRE(handle == &task); return sampling = 0; }
int hil_task_delete(void *handle) { LOGGED(); REQUIRE(handle == &task && has_task && !inside); return has_task = 0; }

int hil_watchdog_set_analog_expiration_state(void *handle, CHANNELS, const double *volts)
{
    LACKING("watchdog", -591);
    REQUIRE(handle == &card && !timeout && volts[0] == 0);
    return expiry_set |= 1, 0;
}

int hil_watchdog_set_digital_expiration_state(void *handle, CHANNELS, const int32_t *states)
{
    LACKING("watchdog", -592);
    REQUIRE(handle == &card && !timeout && states[0] == 0);
    return expiry_set |= 2, 0;
}

int hil_watchdog_set_other_expiration_state(void *handle, CHANNELS, const double *values) { return -594; }

int hil_watchdog_start(void *handle, double limit)
{
    LACKING("watchdog", -595);
    LOGGED();
    REQUIRE(handle == &card && expiry_set == 3 && (!enabled || fails("hil_write_digital")));
    timeout = limit;
    armed = seconds();
    reloaded = samples * period;
    return 0;
}

int hil_watchdog_reload(void *handle)
{
    REQUIRE(handle == &card && timeout);
    expired |= (!sampling || twin) && seconds() - armed > timeout;
    armed = seconds();
    ++reloads;
    reloaded = samples * period;
    return !expired;
}

int hil_watchdog_is_expired(void *handle) { return expired; }
int hil_watchdog_stop(void *handle) { LOGGED(); REQUIRE(!inside); return timeout = left_running = 0; }
/* The outputs from before it expired come back. */
int hil_watchdog_clear(void *handle) { LACKING("watchdog", -599); return expired = left_running, 0; }

/* For a test that holds the GIL: tells whether the motor was cut meanwhile. */
int standin_is_cut_within(int milliseconds)
{
    for (double end = seconds() + 1e-3 * milliseconds; (enabled || written) && seconds() < end;)
        pause_for(1e-3);
    return !enabled && !written;
}

/* The vendor's own wrapper asks for this. */
int msg_get_error_messageW(const wchar_t *locale, int code, wchar_t *text, size_t length)
{
    if (text)
        wcsncpy(text, L"The stand-in says no.", length);
    return 22;
}

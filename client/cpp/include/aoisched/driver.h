// Runs an access point. The radio's calls never wait for the network.
//
//   aoisched::Driver driver(connection, access_point, options);
//   for (int64_t slot = 0;; ++slot) driver.Report(slot, Transmit(driver.Assignments(slot)));
//
// docs/integration.md explains it.
#pragma once

#include <chrono>
#include <functional>
#include <memory>

#include "aoisched/layouts.h"
#include "aoisched/values.h"

namespace aoisched {

// PEM files. Without `ca` the system's roots are trusted. Mutual TLS takes the other two.
struct Tls {
  std::string ca = {};
  std::string cert = {};
  std::string key = {};
};

struct Connection {
  // One scheduler, or several that share a database.
  std::vector<std::string> addresses = {"127.0.0.1:50051"};
  std::string token = {};
  std::optional<Tls> tls = {};
};

// From the users and channels that are available, and the slot. It must not call the driver.
using Fallback = std::function<std::vector<Assignment>(const AccessPoint&, int64_t slot)>;

// The users take turns, and move over the channels so that none keeps a bad one. One that is
// unavailable, or has used up its max_grant_share, keeps its place in the line. Where channels
// overlap, each epoch draws one of the splits into channels of equal width.
Fallback RoundRobin();

struct Options {
  // The epochs in one plan.
  int frame = 1;
  // The least number of epochs by which a plan is asked for early. One frame, unless that is 1.
  std::optional<int> lead = {};
  // Where the slot counter wraps, if it does.
  std::optional<int64_t> modulus = {};
  Fallback fallback = RoundRobin();
  // For simulators: Assignments waits for the scheduler and errors are thrown, so runs repeat.
  bool lock_step = false;
  // Starts afresh, if the server has an access point with this id.
  bool reset = false;
  // The slots in which nobody, or not everybody, can send.
  std::vector<Absence> absences = {};
};

struct Statistics {
  // The epochs that were played without a plan.
  int64_t fallback_epochs = 0;
  // The reports and updates that the scheduler has yet to confirm.
  int64_t queued_reports = 0;
  // Those that were refused, whole or in part, or that found 100,000 queued already.
  int64_t dropped_reports = 0;
  // How many epochs ahead plans are asked for now. That grows when they come late.
  int lead = 0;
  // The scheduler's number for the first slot; 0 until it has answered.
  int64_t first_epoch = 0;
  // Why the latest slot was on the fallback, or what has just failed. Empty if all is well.
  std::string error;
  // The latest thing that it has put right or worked around. It stays, unlike `error`.
  std::string notice = {};
};

// Any thread may call it. It does not survive a fork, and says so.
class Driver {
 public:
  using Seconds = std::chrono::duration<double>;

  // Behind the caller, it registers the access point or brings the server's copy into line.
  Driver(const Connection& connection, AccessPoint access_point, Options options = {});
  // Closes it, with a timeout of two seconds.
  ~Driver();

  // Who transmits in this slot: by its plan if that is here, or else by the fallback.
  std::vector<Assignment> Assignments(int64_t slot);
  // Says what happened. Slots are reported in their order, each once. An outcome or a measurement
  // that cannot be right is named in `error`, and the others are kept. A measurement's values are
  // in the order in which the channels were last given to the driver.
  void Report(int64_t slot, std::vector<Outcome> outcomes,
              std::vector<Measurement> measurements = {});
  // Changes the configuration to this one, after the slots that have been reported.
  void Update(AccessPoint access_point);
  // These get no grants until the next such call. For what recurs, use SetAbsences.
  void SetUnavailable(std::vector<std::string> user_ids, std::vector<std::string> channel_ids = {});
  // Replaces all of them. They hold at once, also for slots that are planned already.
  void SetAbsences(std::vector<Absence> absences);
  Statistics statistics() const;

  // Waits for the plans that are due by this slot, as at boot. False if they did not come.
  bool Prepare(int64_t slot, Seconds timeout);
  // Sends what is queued, and stops. False if that stalled for so long, or at once if the server
  // refuses the access point; `error` then says why. Signals are held back during the driver's
  // other calls, so a handler that closes it finds it in order.
  bool Close(Seconds timeout = Seconds(30));

 private:
  struct Parts;
  std::unique_ptr<Parts> parts_;
};

}  // namespace aoisched

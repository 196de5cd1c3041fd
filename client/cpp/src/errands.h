// The scheduler's side of a driver: register, send what is queued, fetch plans, and recover.
#pragma once

#include "desk.h"
#include "lines.h"

namespace aoisched {

class Errands {
 public:
  Errands(Desk& desk, Lines& lines, AccessPoint access_point, bool reset);

  // Runs one errand, or recovers from its failure. Call it without the desk's mutex.
  void RunNext();

  // These need the mutex.
  // Whether all that is due has been done.
  bool IsDone() const;
  // The latest error that waiting will not mend, until someone takes it.
  std::optional<std::string> refusal;

 private:
  void Register();
  void Update(const AccessPoint& wanted);
  void Plan(const std::vector<const TickReport*>& reports, Ticks ticks, v1::PlanRequest request);
  void Send();
  void Recover(const Failure& failure);

  Desk& desk_;
  Lines& lines_;
  // As of the front of the queue.
  AccessPoint registered_;
  bool must_reset_;
  bool is_registered_ = false;
  // As it was at registration, until the first call after that.
  std::optional<int64_t> server_epoch_;
  // An epoch is a tick plus this.
  int64_t offset_ = 1;
  // So many queued reports go one by one, since one of them has been refused.
  size_t suspects_ = 0;
  // It keeps its request id from try to try, so that a delayed one cannot undo a later update.
  std::optional<v1::UpdateAccessPointRequest> update_;
};

}  // namespace aoisched

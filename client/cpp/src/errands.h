// The scheduler's side of a driver: register, send what is queued, fetch plans, and recover.
#pragma once

#include "backoff.h"
#include "registration.h"

namespace aoisched {

class Errands {
 public:
  Errands(Desk& desk, Lines& lines, bool reset);

  // Runs one errand. After a failure, it returns how long to pause. Call it without the mutex.
  Driver::Seconds RunNext();

  // These need the desk's mutex.
  // Whether all that is due has been done.
  bool IsDone() const;
  // Why a plan that is due is not here, though the latest call did not fail.
  std::string Delay() const;
  // The scheduler's number for the first slot; 0 until it has answered.
  int64_t first_epoch = 0;
  // The server has refused the access point, and no update can come to mend it.
  bool has_last_word = false;

 private:
  struct Call {
    v1::PlanRequest request;
    std::vector<const TickReport*> reports;
    int64_t first_tick = 0;
    // For each epoch that is asked for.
    std::vector<bool> is_idle;
    // The first epoch that it speaks of, or that a later call may.
    int64_t earliest = 0;
  };

  void Next();
  void Recover(const Failure& failure, bool is_closing);
  void Send();
  // Fills in as many ticks as a call can take.
  void AskFor(Ticks ticks, Call* call);
  void Plan(const Call& call);
  // Throws, unless the next call can go ahead at once.
  void HandleRefusal(const Call& call, Failure failure, bool was_closed);
  // The desk has checked each report, but one may name a member that never came to be.
  void DropFirst(const Failure& failure);

  Desk& desk_;
  Lines& lines_;
  Registration registration_;
  Backoff backoff_;
  // Empty until the server is known to have the access point, and 0 once that is used.
  std::optional<int64_t> server_epoch_;
  // The server's clock has not started.
  bool is_new_ = false;
  // An epoch is a tick plus this.
  int64_t offset_ = 1;
  // This driver's own plans may have closed the epochs before it.
  int64_t closed_ = 0;
  // So many queued reports go one by one, since one of them has been refused.
  size_t suspects_ = 0;
  bool plan_was_refused_ = false;
  // They must get through even where plans do not.
  bool reports_go_first_ = false;
  // The latest failure, until a plan has come.
  std::string setback_;
};

}  // namespace aoisched

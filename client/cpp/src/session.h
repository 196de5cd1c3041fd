// A driver as a state machine, with no lock, timer or socket. Its shell in driver.cc sends each
// `NextCall`, and passes the result to `OnReply` or `OnError`. The radio's events go to `radio`.
// They may come at any time, also while a call is under way.
//
// Each header has a twin of the same name in the Python driver, and both drivers must reproduce the
// transcripts in tests/client/transcripts.
#pragma once

#include "backoff.h"
#include "plan_calls.h"
#include "states.h"

namespace aoisched {

class Session {
 public:
  Session(const AccessPoint& access_point, const Options& options)
      : radio(access_point, options), state(options.reset ? State::kDeleting : State::kCreating) {}

  // Whether all that is due has been done.
  bool IsIdle() {
    if (state != State::kReady && state != State::kPlanning) return false;
    const auto& queue = radio.outbox.queue();
    const bool is_urgent = radio.is_closing || queue.size() > kMostFrame;
    if (!queue.empty() && (is_urgent || std::holds_alternative<Change>(queue.back()))) return false;
    return !radio.Wanted().count;
  }

  // Whether the radio's wait for plans is over. It throws what the server has refused.
  bool Settle() {
    if (!diagnostics_.refusal.empty()) throw Error(std::exchange(diagnostics_.refusal, ""));
    if (!IsIdle()) return false;
    diagnostics_.cause.clear();
    return true;
  }

  // The call to make now, if any. Pass it to `Complete` before it is sent.
  std::optional<Request> NextCall() {
    const Change* update = radio.outbox.LeadingUpdate();
    if (state == State::kReady && !IsIdle()) Move(update ? Event::kUpdateDue : Event::kPlanDue);
    if (state == State::kReady) return std::nullopt;
    if (state == State::kPlanning) return plan_calls_.Request();
    if (state == State::kUpdating) return *update;
    if (state == State::kRestoring) return *repair_;
    if (state == State::kCreating) {
      v1::CreateAccessPointRequest request;
      *request.mutable_access_point() = server_.access_point;
      return request;
    }
    if (state == State::kDeleting) {
      v1::DeleteAccessPointRequest request;
      request.set_access_point_id(server_.access_point.id());
      return request;
    }
    v1::GetAccessPointRequest request;
    request.set_access_point_id(server_.access_point.id());
    request.set_status_only(state == State::kChecking);
    return request;
  }

  // Copies the queued reports into the request, which takes milliseconds for a backlog. It reads
  // nothing that the radio's events change, so a shell need not hold those up meanwhile.
  void Complete(Request* request) const {
    if (auto* plan = std::get_if<v1::PlanRequest>(request)) plan_calls_.WriteReports(plan);
  }

  // The call has succeeded. Returns the seconds to pause before the next.
  double OnReply(Reply reply) {
    if (state == State::kDeleting || state == State::kCreating) return Advance(Event::kDone);
    if (state == State::kPlanning) {
      const bool seems_changed = server_.SeemsChanged(reply);
      plan_calls_.Receive(std::move(reply.plans));
      return Advance(seems_changed ? Event::kDiffers : Event::kDone);
    }
    server_.channel_order = OrderOf(reply.status);
    if (state == State::kUpdating) {
      AdoptNextUpdate();
      return Advance(Event::kDone);
    }
    if (state == State::kChecking && !server_.Strangers(reply.status).empty()) {
      stranger_ = *server_.Strangers(reply.status).begin();
      refusal_.reset();
      return Advance(Event::kDiffers);
    }
    if (state == State::kComparing) {
      repair_ = Between(reply.access_point, server_.access_point);
      if (repair_) return Advance(Event::kDiffers);
    }
    return OnAgreement(reply.status);
  }

  // The call has failed. Returns the seconds to pause before the next.
  double OnError(Failure failure) {
    const bool is_final = failure.code == grpc::INVALID_ARGUMENT || failure.LacksMemory();
    if (state == State::kDeleting && failure.code == grpc::NOT_FOUND) return Advance(Event::kDone);
    if (state == State::kCreating && failure.code == grpc::ALREADY_EXISTS) {
      return Advance(Event::kDiffers);
    }
    // A queued update may mend the configuration, so it must not wait behind the refusal.
    if ((state == State::kCreating || state == State::kRestoring) && is_final &&
        AdoptNextUpdate()) {
      return Advance(Event::kRefused);
    }
    if (state == State::kUpdating && is_final) {
      radio.UndoUpdate(server_.access_point, failure.message);
      return Advance(Event::kRefused);
    }
    if (state == State::kPlanning && failure.code == grpc::INVALID_ARGUMENT) {
      refusal_ = failure;
      return Advance(Event::kRefused);
    }
    if (state == State::kPlanning && is_final) plan_calls_.AskForLess();
    if (state == State::kPlanning && failure.IsConflict()) {
      plan_calls_.ExplainConflict(&failure.message);
    }
    return BackOff(failure);
  }

  Statistics statistics() const {
    return {diagnostics_.fallback_epochs, int64_t(radio.outbox.size()),
            radio.outbox.dropped,         radio.pace.lead(),
            plan_calls_.first_epoch,      diagnostics_.error(),
            diagnostics_.notice};
  }

  RadioSide radio;
  State state;
  // The server has refused the access point, and no update can come to mend it.
  bool is_finally_refused = false;

 private:
  // The server has the driver's users and channels.
  double OnAgreement(const v1::AccessPointStatus& status) {
    if (!std::exchange(diagnostics_.is_registered, true)) plan_calls_.Resume(status);
    if (const auto id = std::exchange(stranger_, std::nullopt)) {
      diagnostics_.Record("another caller or a second driver added or removed " + Quoted(*id) +
                          " on the server; the driver has restored its own configuration");
    }
    const auto refusal = std::exchange(refusal_, std::nullopt);
    if (!refusal || plan_calls_.BlameReports(refusal->message)) return Advance(Event::kDone);
    Move(Event::kDone);
    return BackOff(*refusal);
  }

  bool AdoptNextUpdate() {
    const std::optional<Change> change = radio.outbox.TakeNextUpdate();
    if (change) server_.Adopt(Applied(*change, std::move(server_.access_point)));
    return change.has_value();
  }

  void Move(Event event) { state = After(state, event); }

  // Goes on at once. A failure is over only when the session is ready again.
  double Advance(Event event) {
    Move(event);
    if (state == State::kReady) {
      backoff_.Succeed();
      if (!plan_calls_.is_refused) diagnostics_.Succeed();
    }
    return 0;
  }

  double BackOff(const Failure& failure) {
    const bool is_lost = failure.code == grpc::NOT_FOUND || failure.IsConflict();
    if (is_lost) {
      diagnostics_.is_registered = false;
      refusal_.reset();
    }
    const bool is_refusal = !is_lost && !failure.MayPass();
    diagnostics_.Fail(failure.message, is_refusal);
    radio.pace.Fail(failure.stay_away.has_value());
    is_finally_refused |= is_refusal && radio.is_closing && !diagnostics_.is_registered;
    Move(is_lost ? Event::kLost : Event::kFailed);
    return backoff_.PauseAfter(failure);
  }

  Diagnostics& diagnostics_ = radio.diagnostics;
  ServerCopy server_{radio.outbox.access_point};
  PlanCalls plan_calls_{radio, server_};
  Backoff backoff_;
  // What kComparing found, for kRestoring to send.
  std::optional<Change> repair_;
  // An id that kChecking found on one side only.
  std::optional<std::string> stranger_;
  // Of a Plan call, until kChecking has shown whether another caller is to blame.
  std::optional<Failure> refusal_;
};

}  // namespace aoisched

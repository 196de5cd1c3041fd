// The states of a session with the scheduler. docs/integration.md draws this table.
#pragma once

namespace aoisched {

// Each state but kReady makes one call, and the call's result is the next event.
enum class State {
  kDeleting,   // DeleteAccessPoint, for the option `reset`.
  kCreating,   // CreateAccessPoint.
  kChecking,   // GetAccessPoint, for the server's epoch and the ids of its members.
  kComparing,  // GetAccessPoint, for the server's whole configuration.
  kRestoring,  // UpdateAccessPoint, from that configuration to the driver's.
  kReady,
  kUpdating,  // UpdateAccessPoint, with the update at the front of the outbox.
  kPlanning,  // Plan, with the reports at the front of the outbox.
};

enum class Event {
  kUpdateDue,
  kPlanDue,
  kDone,
  kDiffers,  // The server's configuration is not the driver's, or may not be.
  kRefused,  // The same request would be refused again.
  kFailed,   // There was no answer, or an error that the session can only wait out.
  kLost,     // The server lacks the access point, or is at another epoch than expected.
};

constexpr struct Transition {
  State from;
  Event event;
  State to;
} kTransitions[] = {
    {State::kDeleting, Event::kDone, State::kCreating},
    {State::kCreating, Event::kDone, State::kChecking},
    {State::kCreating, Event::kDiffers, State::kComparing},
    {State::kChecking, Event::kDone, State::kReady},
    {State::kChecking, Event::kDiffers, State::kComparing},
    {State::kComparing, Event::kDone, State::kReady},
    {State::kComparing, Event::kDiffers, State::kRestoring},
    {State::kRestoring, Event::kDone, State::kReady},
    {State::kRestoring, Event::kRefused, State::kComparing},
    {State::kRestoring, Event::kFailed, State::kComparing},
    {State::kReady, Event::kUpdateDue, State::kUpdating},
    {State::kReady, Event::kPlanDue, State::kPlanning},
    {State::kUpdating, Event::kDone, State::kReady},
    {State::kUpdating, Event::kRefused, State::kReady},
    {State::kPlanning, Event::kDone, State::kReady},
    {State::kPlanning, Event::kFailed, State::kReady},
    {State::kPlanning, Event::kDiffers, State::kChecking},
    {State::kPlanning, Event::kRefused, State::kChecking},
};

// kLost always starts over. Any other event that is not listed repeats the state's call.
constexpr State After(State state, Event event) {
  for (const Transition& each : kTransitions) {
    if (each.from == state && each.event == event) return each.to;
  }
  return event == Event::kLost ? State::kCreating : state;
}

}  // namespace aoisched

---------------------------- MODULE Transaction ----------------------------
(* One transaction on an owner's sticky connection, with a branch, and writes *)
(* that may come at any moment. As in the code, a step is one thing that      *)
(* happens and all that the pool does about it. docs/internals/model-checking.md says   *)
(* how the two are tied, and what is left out.                                *)
EXTENDS Naturals

CONSTANTS
    Writes, \* each is made at most once, and is the row of that name:
            \*   "own"       on the transaction's connection
            \*   "inner"     on the branch's connection
            \*   "late"      through pool.proxy(), by code that began in the transaction
            \*   "outsider"  on the sticky connection, by code that did not
    Branch, \* what the transaction's function may start: a "block" or a "savepoint"
    Flaw    \* "none", or the fault that a broken variant plants

VARIABLE world

\* Level 1 is the transaction, level 2 its branch, and level 0 is outside both.
Levels == {1, 2}

Init ==
    world = [phase |-> <<"beginning", "none">>,     \* the machine's state; a block is "running", then "done"
             called |-> {},                         \* the levels whose function has been called
             leased |-> TRUE,
             write |-> [w \in Writes |-> "unsent"], \* then the state of its promise
             queued |-> FALSE,                      \* the late write is a branch that awaits its turn
             work |-> <<{}, {}>>,                   \* what the server has not committed, at each level
             rows |-> {}]                           \* what it has

Asking == {"beginning", "committing", "checking", "rollingBack"} \* the server has a statement to answer
Running == {"open", "finishing", "failing"}
Refusing == {"checking", "rollingBack", "rolledBack", "unknown"}

With(s, status) == {w \in Writes : s.write[w] = status}
IsOpen(s, l) == s.phase[l] \in Asking \cup Running
HasBranch(s) == IsOpen(s, 2) \/ s.phase[2] = "running"
IsAsking(s) == \E l \in Levels : s.phase[l] \in Asking
Innermost(s) == IF IsOpen(s, 2) THEN 2 ELSE IF IsOpen(s, 1) THEN 1 ELSE 0

-----------------------------------------------------------------------------
(* Changes: each takes a world and gives a world. *)

Mark(s, writes, status) == [s EXCEPT !.write = [w \in Writes |-> IF w \in writes THEN status ELSE s.write[w]]]

Autocommit(s, w) == Mark([s EXCEPT !.rows = s.rows \cup {w}], {w}, "resolved")

\* The server knows nothing of who sent a write: it joins whatever is open.
Send(s, w) ==
    IF Innermost(s) = 0 THEN Autocommit(s, w)
    ELSE Mark([s EXCEPT !.work[Innermost(s)] = s.work[Innermost(s)] \cup {w}], {w}, "resolved")

Undo(s, l) == [s EXCEPT !.work[l] = {}]

Keep(s, l) ==
    IF l = 1 THEN [s EXCEPT !.rows = s.rows \cup s.work[1], !.work[1] = {}]
    ELSE [s EXCEPT !.work = <<s.work[1] \cup s.work[2], {}>>]

Lose(s) == Mark([s EXCEPT !.leased = FALSE, !.queued = FALSE], With(s, "pending"), "rejected")

-----------------------------------------------------------------------------
(* The gate. *)

\* Where a write belongs by now: a level that has committed hands it on.
Home(s, w) ==
    IF w = "outsider" THEN 0
    ELSE IF w = "inner" /\ Branch = "savepoint" /\ s.phase[2] # "committed" THEN 2
    ELSE IF s.phase[1] # "committed" THEN 1 ELSE 0

AdmitCall(s, w) ==
    LET l == Home(s, w) IN
    IF ~s.leased \/ (l > 0 /\ s.phase[l] \in Refusing) THEN Mark(s, {w}, "rejected")
    ELSE IF Flaw = "no-gate" \/ (l = Innermost(s) /\ (l = 0 \/ s.phase[l] \in Running)) THEN Send(s, w)
    ELSE Mark(s, {w}, "pending")

AdmitBlock(s, w) ==
    IF s.phase[1] = "committed" THEN Autocommit(s, w)
    ELSE IF s.phase[1] \in {"finishing", "committing"} THEN Mark(s, {w}, "pending")
    ELSE IF s.phase[1] # "open" /\ Flaw = "late-checkout" THEN Autocommit(s, w)
    ELSE IF s.phase[1] # "open" \/ ~s.leased THEN Mark(s, {w}, "rejected")
    ELSE IF HasBranch(s) THEN Mark([s EXCEPT !.queued = TRUE], {w}, "pending")
    ELSE Send(s, w)

Admit(s, w) == IF w = "late" THEN AdmitBlock(s, w) ELSE AdmitCall(s, w)

RECURSIVE AskAgain(_, _)
AskAgain(s, writes) ==
    IF writes = {} THEN s ELSE LET w == CHOOSE x \in writes : TRUE IN AskAgain(Admit(s, w), writes \ {w})

-----------------------------------------------------------------------------
(* What the pool does by itself. *)

Enter(s, l, phase) == [s EXCEPT !.phase[l] = phase]

End(s, l, phase) == AskAgain(Enter(s, l, phase), With(s, "pending") \ (IF s.queued THEN {"late"} ELSE {}))

RollBack(s, l) == IF s.leased THEN Enter(s, l, "rollingBack") ELSE End(s, l, "rolledBack")
Commit(s, l) == IF s.leased THEN Enter(s, l, "committing") ELSE End(s, l, "rolledBack")

PassTurn(s) == IF s.queued /\ ~HasBranch(s) THEN Send([s EXCEPT !.queued = FALSE], "late") ELSE s

Finish(s) ==
    IF HasBranch(s) /\ s.leased /\ Flaw # "no-wait-for-branches" THEN s
    ELSE IF s.phase[1] = "finishing" THEN Commit(s, 1)
    ELSE IF s.phase[1] = "failing" THEN RollBack(s, 1)
    ELSE s

\* A connection that is taken is reset, once the server has answered what it was asked.
Reset(s) == IF s.leased \/ IsAsking(s) THEN s ELSE Undo(Undo(s, 1), 2)

Step(s) == world' = Reset(Finish(PassTurn(s)))

-----------------------------------------------------------------------------
(* The application. *)

Write(w) ==
    /\ world.write[w] = "unsent"
    /\ w = "outsider" \/ (IF w = "inner" THEN 2 ELSE 1) \in world.called
    /\ Step(Admit(world, w))

StartBranch ==
    /\ world.phase = <<"open", "none">> /\ world.leased
    /\ Step(IF Branch = "savepoint" THEN Enter(world, 2, "beginning")
            ELSE Enter([world EXCEPT !.called = Levels], 2, "running"))

EndBlock == world.phase[2] = "running" /\ Step(Enter(world, 2, "done"))

Return(l) == world.phase[l] = "open" /\ Step(IF l = 1 THEN Enter(world, 1, "finishing") ELSE Commit(world, 2))

Throw(l) == world.phase[l] = "open" /\ Step(IF l = 1 THEN Enter(world, 1, "failing") ELSE RollBack(world, 2))

Abort == world.leased /\ Step(Lose(world))

-----------------------------------------------------------------------------
(* The server. *)

Answered(s, l) ==
    IF s.phase[l] = "committing" THEN End(Keep(s, l), l, "committed")
    ELSE IF s.phase[l] = "beginning" /\ s.leased THEN Enter([s EXCEPT !.called = s.called \cup {l}], l, "open")
    ELSE End(Undo(s, l), l, "rolledBack")

\* What cannot be rolled back takes the connection with it.
Failed(s, l) ==
    IF s.phase[l] = "beginning" THEN End(s, l, "rolledBack")
    ELSE IF s.phase[l] = "rollingBack" THEN End(Lose(s), l, "rolledBack")
    ELSE IF s.phase[l] = "checking" THEN End(Lose(s), l, "unknown")
    ELSE IF l = 2 THEN RollBack(s, l)
    ELSE IF s.leased THEN Enter(Undo(s, l), l, "checking")
    ELSE End(s, l, IF Flaw = "lost-answer-is-rollback" THEN "rolledBack" ELSE "unknown")

Asked == CHOOSE l \in Levels : world.phase[l] \in Asking

Answer == IsAsking(world) /\ Step(Answered(world, Asked))

Refuse == IsAsking(world) /\ Step(Failed(world, Asked))

Break ==
    /\ world.leased \/ IsAsking(world)
    /\ Step(IF IsAsking(world) THEN Failed(Lose(world), Asked) ELSE Lose(world))

LoseAnswer == world.phase[1] = "committing" /\ Step(Failed(Lose(Keep(world, 1)), 1))

-----------------------------------------------------------------------------
IsPending == IsOpen(world, 1) \/ IsOpen(world, 2) \/ With(world, "pending") # {}

\* So that the end is not taken for a deadlock.
Rest == ~IsPending /\ UNCHANGED world

Next ==
    \/ \E w \in Writes : Write(w)
    \/ \E l \in Levels : Return(l) \/ Throw(l)
    \/ StartBranch \/ EndBlock \/ Abort \/ Answer \/ Refuse \/ Break \/ LoseAnswer \/ Rest

(* Fairness: functions end, and the server answers. Nothing has to go wrong. *)
Ends(l) == Return(l) \/ Throw(l) \/ EndBlock
Answers == Answer \/ Refuse

Spec ==
    /\ Init
    /\ [][Next]_world
    /\ \A l \in Levels : WF_world(Ends(l))
    /\ WF_world(Answers)

-----------------------------------------------------------------------------
(* The second promise. It goes by where a write was made, not by the gate. *)

MadeIn(l) == IF l = 1 THEN Writes \ {"outsider"} ELSE IF Branch = "savepoint" THEN Writes \cap {"inner"} ELSE {}
Kept == world.rows \cup world.work[1] \cup world.work[2]
LostWith(l) == IF world.phase[l] \in Refusing \/ (~world.leased /\ IsOpen(world, l)) THEN MadeIn(l) ELSE {}

RejectedLeavesNothing == \A l \in Levels : world.phase[l] = "rolledBack" => MadeIn(l) \cap world.rows = {}

ResolvedIsLostOnlyWithItsOwn ==
    /\ With(world, "resolved") \subseteq Kept \cup LostWith(1) \cup LostWith(2)
    /\ world.phase[1] = "committed" => With(world, "resolved") \subseteq world.rows \cup LostWith(2)

\* Even when its caller cannot be told which.
AllOrNothing ==
    MadeIn(1) \cap world.rows # {} => (MadeIn(1) \cap With(world, "resolved")) \subseteq world.rows \cup LostWith(2)

OnlyResolvedIsKept == Kept \subseteq With(world, "resolved")

\* Nothing here has a timeout, so this does not hold by one.
EverythingSettles == IsPending ~> (~IsPending)
=============================================================================

----------------------------- MODULE Leasehold -----------------------------
(* One pool, with its connections, its owners and its queue. As in the code,  *)
(* a step is one thing that happens and all that the pool does about it.      *)
(* docs/internals/model-checking.md says how the two are tied, and what is left out.    *)
EXTENDS Naturals, Sequences, FiniteSets

CONSTANTS
    Size,    \* the pool's size
    Owners,  \* each holds or awaits at most one lease; once it is buried, a new one takes its name
    Fenced,  \* whether the adapter is
    Allowed, \* which of "death", "outage" and "shutdown" may happen
    Flaw     \* "none", or the fault that a broken variant plants

VARIABLES
    pool,      \* a record: see Init
    outage,    \* connects may fail, and connections may break
    overtaken  \* some waiter has been served ahead of an older one

vars == <<pool, outage, overtaken>>

\* One more than Size, so that only the pool's own rule keeps the limit.
Slots == 1..(Size + 1)

Init ==
    /\ pool = [conn |-> [c \in Slots |-> "none"],
               shelf |-> <<>>,                  \* the idle connections; the last is lent next
               queue |-> <<>>,                  \* the waiters, oldest first
               lease |-> [o \in Owners |-> 0],  \* the connection that each owner holds, or 0
               dead |-> {},                     \* owners who have died without the pool's noticing
               stale |-> {},                    \* connections that an ended lease can still reach
               unclean |-> {},                  \* left dirty, stolen or broken, and not reset since
               lending |-> "open",              \* the machine's region; "forcing" is collecting by force
               link |-> "untried"]              \* the machine's connecting region
    /\ outage = ("outage" \in Allowed)
    /\ overtaken = FALSE

Members(sequence) == {sequence[i] : i \in 1..Len(sequence)}
Without(sequence, set) == SelectSeq(sequence, LAMBDA x : x \notin set)

In(p, states) == {c \in Slots : p.conn[c] \in states}
Count(p, states) == Cardinality(In(p, states))
Sockets(p) == {c \in Slots : p.conn[c] # "none"}
Holders(p) == {o \in Owners : p.lease[o] # 0}
HeldBy(p, owners) == {p.lease[o] : o \in owners} \ {0}

IsLending(p) == p.lending \in {"open", "draining"}
IsCollecting(p) == p.lending \in {"collecting", "forcing"}
IsClosing(p) == p.lending \in {"draining", "evicting", "closed"}

-----------------------------------------------------------------------------
(* Changes: each takes a pool and gives a pool. *)

Move(p, slots, state) ==
    [p EXCEPT !.conn = [c \in Slots |-> IF c \in slots THEN state ELSE p.conn[c]],
              !.shelf = Without(p.shelf, slots)]

Shelve(p, c) == [p EXCEPT !.conn[c] = "idle", !.shelf = Append(p.shelf, c)]

Refuse(p, owners) == [p EXCEPT !.queue = Without(p.queue, owners), !.dead = p.dead \ owners]

\* Ends the leases of those who may still be using them, and puts their connections in `state`.
Revoke(p, owners, state) ==
    [p EXCEPT !.conn = [c \in Slots |-> IF c \in HeldBy(p, owners) THEN state ELSE p.conn[c]],
              !.lease = [o \in Owners |-> IF o \in owners THEN 0 ELSE p.lease[o]],
              !.dead = p.dead \ owners,
              !.unclean = p.unclean \cup HeldBy(p, owners),
              !.stale = IF Fenced /\ Flaw # "no-fencing" THEN p.stale ELSE p.stale \cup HeldBy(p, owners)]

Bury(p, owners) ==
    IF owners = {} THEN p ELSE Revoke(Refuse(p, owners), owners, IF Fenced THEN "resetting" ELSE "closing")

Retire(p, states) == Move(Move(p, In(p, states), "closing"), In(p, {"connecting"}), "cancelling")

CloseEverything(p, next) ==
    Retire(Revoke([p EXCEPT !.lending = next], Holders(p), "closing"), {"idle", "resetting"})

-----------------------------------------------------------------------------
(* What the pool does by itself, until nothing is left to do. *)

Lend(p) ==
    LET o == IF Flaw = "lifo-waiters" THEN p.queue[Len(p.queue)] ELSE Head(p.queue)
        c == p.shelf[Len(p.shelf)]
    IN [p EXCEPT !.conn[c] = "leased", !.lease[o] = c,
                 !.shelf = Without(p.shelf, {c}), !.queue = Without(p.queue, {o})]

Occupied(p) == IF Flaw = "closing-not-counted" THEN Sockets(p) \ In(p, {"closing"}) ELSE Sockets(p)

MustOpen(p) ==
    /\ Cardinality(Occupied(p)) < Size /\ Sockets(p) # Slots
    /\ Len(p.queue) > Count(p, {"connecting"})
    /\ p.link \in {"untried", "healthy"} \/ (p.link = "probing" /\ In(p, {"connecting"}) = {})

Open(p) == Move(p, {CHOOSE c \in In(p, {"none"}) : \A d \in In(p, {"none"}) : c <= d}, "connecting")

RECURSIVE Review(_)
Review(p) ==
    IF IsLending(p) /\ p.queue # <<>> THEN
        IF p.shelf # <<>> THEN Review(Lend(p))
        ELSE IF MustOpen(p) THEN Review(Open(p))
        ELSE IF p.link = "doubting" /\ In(p, {"connecting"}) = {} /\ MustOpen([p EXCEPT !.link = "untried"])
            THEN Review([p EXCEPT !.link = "untried"])
        ELSE p
    ELSE IF IsCollecting(p) /\ In(p, {"leased", "resetting"}) = {} THEN Review(CloseEverything(p, "clearing"))
    ELSE IF p.lending = "clearing" /\ Sockets(p) = {} THEN Review([p EXCEPT !.lending = "open"])
    ELSE IF IsClosing(p) /\ Sockets(p) = {} THEN [p EXCEPT !.lending = "closed"]
    ELSE IF p.lending = "draining" THEN Retire(p, {"idle"})
    ELSE p

Overtakes(queue, after) ==
    \E i \in 1..Len(queue) : \E j \in (i + 1)..Len(queue) :
        after.lease[queue[j]] # 0 /\ after.lease[queue[i]] = 0

Step(p) ==
    /\ pool' = Review(p)
    /\ overtaken' = (overtaken \/ Overtakes(p.queue, pool'))
    /\ UNCHANGED outage

-----------------------------------------------------------------------------
(* Borrowers. *)

Waits(o) == o \in Members(pool.queue)
Holds(o) == pool.lease[o] # 0
IsAlive(o) == o \notin pool.dead

Enqueue(p, o) == IF IsClosing(p) THEN p ELSE [p EXCEPT !.queue = Append(p.queue, o)]
IsFull == Count(pool, {"leased", "resetting"}) + Len(pool.queue) >= Size

\* One that finds the pool full looks for dead holders first.
Checkout(o) ==
    /\ ~Waits(o) /\ ~Holds(o)
    /\ Step(Enqueue(IF IsFull THEN Bury(pool, pool.dead \cap Holders(pool)) ELSE pool, o))

GiveUp(o) == Waits(o) /\ IsAlive(o) /\ Step(Refuse(pool, {o}))

Release(o) == Holds(o) /\ IsAlive(o) /\ Step(Shelve([pool EXCEPT !.lease[o] = 0], pool.lease[o]))

Clean(p, c) == IF Flaw = "no-reset" THEN Shelve(p, c) ELSE Move(p, {c}, "resetting")

ReleaseDirty(o) ==
    /\ Holds(o) /\ IsAlive(o)
    /\ Step(Clean([pool EXCEPT !.lease[o] = 0, !.unclean = pool.unclean \cup {pool.lease[o]}], pool.lease[o]))

IsMortal(o) == "death" \in Allowed /\ IsAlive(o) /\ (Holds(o) \/ Waits(o))

Abort(o) == IsMortal(o) /\ Step(Bury(pool, {o}))

Die(o) == IsMortal(o) /\ Step([pool EXCEPT !.dead = pool.dead \cup {o}])

Reap == pool.dead # {} /\ Step(Bury(pool, pool.dead))

-----------------------------------------------------------------------------
(* The server. *)

IsOpening(c) == pool.conn[c] \in {"connecting", "cancelling"}

Connected(c) ==
    /\ IsOpening(c)
    /\ Step(IF pool.conn[c] = "cancelling" THEN Move(pool, {c}, "closing")
            ELSE Shelve([pool EXCEPT !.link = "healthy"], c))

\* A pool that has never connected gives the error to its oldest waiter, and that of its last connect to a crowd.
Failed(p) ==
    IF p.link \notin {"untried", "doubting"} THEN [p EXCEPT !.link = "backingOff"]
    ELSE IF Count(p, {"connecting"}) = 1 /\ Len(p.queue) > Size + 1
        THEN Refuse([p EXCEPT !.link = "untried"], Members(p.queue))
    ELSE Refuse([p EXCEPT !.link = IF Count(p, {"connecting"}) = 1 THEN p.link ELSE "doubting"],
                IF p.queue = <<>> THEN {} ELSE {Head(p.queue)})

ConnectFails(c) ==
    /\ outage /\ IsOpening(c)
    /\ Step(Move(IF pool.conn[c] = "cancelling" THEN pool ELSE Failed(pool), {c}, "none"))

Breaks(c) ==
    /\ outage /\ pool.conn[c] \in {"idle", "leased", "resetting"}
    /\ Step(Move(Revoke([pool EXCEPT !.unclean = pool.unclean \cup {c}],
                        {o \in Owners : pool.lease[o] = c}, "closing"), {c}, "closing"))

OutageEnds == outage /\ outage' = FALSE /\ UNCHANGED <<pool, overtaken>>

BackoffEnds == pool.link = "backingOff" /\ pool.lending # "closed" /\ Step([pool EXCEPT !.link = "probing"])

ResetDone(c) == pool.conn[c] = "resetting" /\ Step(Shelve([pool EXCEPT !.unclean = pool.unclean \ {c}], c))

ResetFails(c) == pool.conn[c] = "resetting" /\ Step(Move(pool, {c}, "closing"))

Closed(c) ==
    /\ pool.conn[c] = "closing"
    /\ Step([pool EXCEPT !.conn[c] = "none", !.stale = pool.stale \ {c}, !.unclean = pool.unclean \ {c}])

-----------------------------------------------------------------------------
(* The exclusive operation, and close. Each reaps first. *)

Begin(next) == "shutdown" \in Allowed /\ Step(Bury([pool EXCEPT !.lending = next], pool.dead))

Disconnect == pool.lending = "open" /\ Begin("collecting")
ForceDisconnect == pool.lending = "open" /\ Begin("forcing")
Close == ~IsClosing(pool) /\ Begin("draining")

Deadline ==
    /\ pool.lending \in {"collecting", "forcing", "draining"}
    /\ Step(IF pool.lending = "collecting" THEN [pool EXCEPT !.lending = "open"]
            ELSE IF pool.lending = "forcing" THEN CloseEverything(pool, "clearing")
            ELSE CloseEverything(Refuse(pool, Members(pool.queue)), "evicting"))

-----------------------------------------------------------------------------
Next ==
    \/ \E o \in Owners : Checkout(o) \/ GiveUp(o) \/ Release(o) \/ ReleaseDirty(o) \/ Abort(o) \/ Die(o)
    \/ \E c \in Slots : Connected(c) \/ ConnectFails(c) \/ Breaks(c)
    \/ \E c \in Slots : ResetDone(c) \/ ResetFails(c) \/ Closed(c)
    \/ Reap \/ OutageEnds \/ BackoffEnds \/ Disconnect \/ ForceDisconnect \/ Close \/ Deadline

(* Fairness. Nobody has to check out, give up, die or close. Timers ring, the *)
(* server answers, and an outage ends. Holders let go and the reaper runs,    *)
(* but only while the pool is open: close and disconnect get no such help.    *)
(* Keep it all weak: tla-checker 0.9 can miss a strongly fair cycle.          *)
LetsGo(o) == pool.lending = "open" /\ (Release(o) \/ ReleaseDirty(o))
Reaps == pool.lending = "open" /\ Reap
Answers(c) == Connected(c) \/ ConnectFails(c) \/ ResetDone(c) \/ ResetFails(c) \/ Closed(c)

Spec ==
    /\ Init
    /\ [][Next]_vars
    /\ \A o \in Owners : WF_vars(LetsGo(o))
    /\ WF_vars(Reaps)
    /\ \A c \in Slots : WF_vars(Answers(c))
    /\ WF_vars(OutageEnds)
    /\ WF_vars(BackoffEnds)
    /\ WF_vars(Deadline)

-----------------------------------------------------------------------------
(* Safety. *)

OneHolder ==
    /\ Cardinality(HeldBy(pool, Owners)) = Cardinality(Holders(pool))
    /\ HeldBy(pool, Owners) \cap pool.stale = {}

\* Without a fence, all that it reaches is a connection that will never be lent again.
EndedLeaseReachesNothing == IF Fenced THEN pool.stale = {} ELSE pool.stale \subseteq In(pool, {"closing"})

WithinSize == Cardinality(Sockets(pool)) <= Size

OnlyCleanIsLent == pool.unclean \cap In(pool, {"idle", "leased"}) = {}

\* No connection or checkout is lost, and none is in two places.
BooksBalance ==
    /\ In(pool, {"leased"}) = HeldBy(pool, Owners)
    /\ In(pool, {"idle"}) = Members(pool.shelf) /\ Len(pool.shelf) = Count(pool, {"idle"})
    /\ Cardinality(Members(pool.queue)) = Len(pool.queue) /\ Members(pool.queue) \cap Holders(pool) = {}

ServedInOrder == ~overtaken

NoNeedlessWait ==
    (IsLending(pool) /\ pool.queue # <<>>) =>
        /\ In(pool, {"idle"}) = {}
        /\ \/ Count(pool, {"connecting"}) >= Len(pool.queue)
           \/ Cardinality(Sockets(pool)) >= Size
           \/ pool.link \in {"backingOff", "probing"}
           \/ pool.link = "doubting" /\ In(pool, {"connecting"}) # {}

NothingLeftAfterClose ==
    pool.lending = "closed" => (Sockets(pool) = {} /\ Holders(pool) = {} /\ pool.queue = <<>>)

-----------------------------------------------------------------------------
(* Liveness. A waiter has no timeout here, so none of these holds by one. *)

\* Only exclusive operations, one after another for ever, can keep a waiter waiting.
WaiterIsSettled ==
    \A o \in Owners : Waits(o) ~> (~Waits(o) \/ IsCollecting(pool) \/ pool.lending = "clearing")

DeadOwnerGivesBack == \A o \in Owners : (~IsAlive(o)) ~> IsAlive(o)

ExclusiveFinishes ==
    (IsCollecting(pool) \/ pool.lending = "clearing") ~> (pool.lending = "open" \/ IsClosing(pool))

CloseFinishes == IsClosing(pool) ~> (pool.lending = "closed")

ServesAfterOutage ==
    (pool.link = "backingOff" /\ pool.queue # <<>>)
        ~> (Holders(pool) # {} \/ pool.queue = <<>> \/ IsCollecting(pool))
=============================================================================

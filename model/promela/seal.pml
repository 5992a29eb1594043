/*
 * The sealing (internal/store/seal.go, internal/liveness/bar.go), while processes of an earlier release attach. Every access
 * is sequentially consistent. joinTime is left out, since a process may take any time from Header.Required to its seat.
 *
 * Slots have nothing to do with each other, so there is one, beside the sealers' own. Whoever has its seat may lose
 * that after any step, by closing or dying. A killed sealer is one that takes no further step.
 *
 * Threads are numbered from 0 in the order sealers, elders, newcomers. Each BUG_ name plants one bug.
 */

#ifndef SEALERS
#define SEALERS 1
#endif
#ifndef ELDERS
#define ELDERS 1 /* processes of an earlier release */
#endif
#ifndef NEWCOMERS
#define NEWCOMERS 0 /* of this one */
#endif

#define THREADS (SEALERS + ELDERS + NEWCOMERS)
#include "machine.pml"

#define SEALING 1
#define RECLAIMING 2
byte required;
bool sealed;

#define UNBADGED 1
#define BADGED 2
byte seat;

#define UNBARRED 0
#define FOR_GOOD 1
#define FOR_NOW 2
#define OWN_CARD (3 + me)
#define IS_CARD(ref) ((ref) > FOR_NOW)
byte link; /* in Header.Cards: a bar, or a card */
byte bar_on[3 + THREADS]; /* what is xor-ed into each Card.Self */

bool admitted; /* an elder is using the segment; only the checks read it */
hidden byte no_elder_once_sealed; /* see CHECK */
#define APART CHECK(no_elder_once_sealed, !(sealed && admitted))

#define SWAP(w, old, new) w = (w == old -> new : w)
#define MAY_GO if :: goto gone :: true fi

#ifdef BUG_BAR_TAKEN_BACK
#define FINAL(bar) false
#else
#define FINAL(bar) (bar == FOR_GOOD)
#endif

/* liveness.SetBar. A compare-and-swap loop counts as its last turn. */
inline set_bar(bar) {
	atomic { card = (IS_CARD(link) -> link : 0); link = (IS_CARD(link) || FINAL(link) -> link : bar) };
	atomic { bar_on[card] = (card == 0 || FINAL(bar_on[card]) -> bar_on[card] : bar); card = 0 }
}

/* Store.refuseElders */
inline look() { refused = refused || seat == UNBADGED }

/* Store.propose */
inline propose() {
	look();
	if
	:: !refused -> SWAP(required, 0, SEALING); look()
	:: else
	fi;
	if
	:: required == SEALING ->
		if
		:: !refused -> set_bar(FOR_NOW); look()
		:: else
		fi;
		if
		:: atomic { !refused && required == SEALING -> required = RECLAIMING }
		:: else ->
			if
			:: required != RECLAIMING -> set_bar(UNBARRED); SWAP(required, SEALING, 0)
			:: else
			fi
		fi
	:: else
	fi
}

/* Store.seal. It counts its proposals, since two sealers could take each other's back for as long as they kept in step. */
active [SEALERS] proctype sealer() {
	byte card, proposals;
	bool refused;
	do
	:: atomic { !refused && required != RECLAIMING && proposals < 2 -> proposals++ }; propose()
	:: atomic { !refused && required == RECLAIMING -> proposals = 0; break }
	od;
#ifndef BUG_BAR_ONCE
	set_bar(FOR_GOOD); look();
	!refused;
#endif
	set_bar(FOR_GOOD);
#ifndef BUG_NO_LAST_LOOK
	look();
#endif
	atomic { !refused -> sealed = true; APART }
}

/* Open, as the first release has it */
active [ELDERS] proctype elder() {
	byte card;
	required == 0;
	atomic { seat == 0 -> seat = UNBADGED };
	if
	:: link == 0 -> MAY_GO; link = OWN_CARD
	:: else
	fi;
	card = link;
	atomic { admitted = IS_CARD(card) && bar_on[card] == UNBARRED; card = 0; APART };
gone:
	atomic { admitted = false; seat = 0 }
}

#if NEWCOMERS
/* Roster.Claim and liveness.Introduce */
active [NEWCOMERS] proctype newcomer() {
	byte bar;
	atomic { seat == 0 -> seat = UNBADGED };
	seat = BADGED;
	do
	:: atomic { !IS_CARD(link) -> bar = link };
#ifndef BUG_NEW_CARD_UNBARRED
		bar_on[OWN_CARD] = bar;
#endif
		atomic { SWAP(link, bar, OWN_CARD); bar = 0 }
	:: break
	od;
	seat = 0
}
#endif

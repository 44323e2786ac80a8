// SPDX-License-Identifier: UNLICENSED
pragma solidity ^0.8.24;

import {Probe} from "../src/Probe.sol";

interface Vm {
    function startBroadcast() external;
}

contract Deploy {
    Vm constant VM = Vm(address(uint160(uint256(keccak256("hevm cheat code")))));

    function run() external {
        VM.startBroadcast();
        new Probe().store(7);
        new Probe{salt: "salt"}().store(8);
    }

    function unlucky(Probe probe) external {
        VM.startBroadcast();
        probe.store(13);
    }
}

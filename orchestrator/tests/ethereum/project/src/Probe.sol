// SPDX-License-Identifier: UNLICENSED
pragma solidity ^0.8.24;

/// Does the things that an EVM's host can get wrong. Nothing here reads the block, in which anvil
/// differs.
contract Probe {
    uint256 public number;
    mapping(uint256 => uint256) public cells;

    event Stored(address indexed by, uint256 value);
    event Made(address child);
    event Computed(bytes32 digest, address signer, bool isCaught);

    error TooLarge(uint256 value);

    function store(uint256 value) external {
        require(value != 13, "thirteen is unlucky");
        if (value > 1000) revert TooLarge(value);
        number = value;
        emit Stored(msg.sender, value);
    }

    /// Writing zeros earns a refund.
    function fill(uint256 first, uint256 count, uint256 value) external {
        for (uint256 key = first; key < first + count; key++) cells[key] = value;
    }

    function spin() external view returns (uint256 turns) {
        while (gasleft() > 0) turns++;
    }

    /// A salt that is used twice fails, unless the child destroyed itself in the same transaction.
    function make(bytes32 salt, bool isBrief) external payable {
        Child child = new Child{salt: salt, value: msg.value}();
        emit Made(address(child));
        if (isBrief) child.destroy(payable(msg.value % 2 == 0 ? msg.sender : address(child)));
    }

    /// Calls precompiles, and catches the revert of an inner call that has logged.
    function compute(bytes32 seed) external {
        bool isCaught;
        try this.logAndFail() {} catch { isCaught = true; }
        emit Computed(sha256(abi.encode(ripemd160(abi.encode(seed)))), ecrecover(seed, 27, seed, seed), isCaught);
    }

    function logAndFail() external {
        emit Stored(msg.sender, ++number);
        assert(number == 0);
    }
}

contract Child {
    uint256 public mark = 1;

    constructor() payable {}

    function destroy(address payable heir) external {
        selfdestruct(heir);
    }
}

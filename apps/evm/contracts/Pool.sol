// SPDX-License-Identifier: UNLICENSED
pragma solidity ^0.8.24;

import {Token} from "./Token.sol";

/// Swaps ether and tokens at a constant product, and keeps 0.3% of what is sold. Its reserves are
/// whatever it holds.
contract Pool {
    Token public token;

    event Swap(address indexed trader, bool soldEther, uint256 sold, uint256 bought);

    error Slippage(uint256 offered, uint256 minOut);

    constructor(Token token_) payable {
        token = token_;
    }

    function sellEther(uint256 minOut) external payable returns (uint256 bought) {
        bought = quote(msg.value, address(this).balance - msg.value, token.balanceOf(address(this)));
        if (bought < minOut) revert Slippage(bought, minOut);
        token.transfer(msg.sender, bought);
        emit Swap(msg.sender, true, msg.value, bought);
    }

    function sellTokens(uint256 sold, uint256 minOut) external returns (uint256 bought) {
        bought = quote(sold, token.balanceOf(address(this)), address(this).balance);
        if (bought < minOut) revert Slippage(bought, minOut);
        token.transferFrom(msg.sender, address(this), sold);
        emit Swap(msg.sender, false, sold, bought);
        (bool isPaid,) = msg.sender.call{value: bought}("");
        require(isPaid, "the trader takes no ether");
    }

    function quote(uint256 sold, uint256 reserveIn, uint256 reserveOut) public pure returns (uint256) {
        return (sold * 997 * reserveOut) / (reserveIn * 1000 + sold * 997);
    }
}
